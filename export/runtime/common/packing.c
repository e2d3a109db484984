/* Messages as bytes. All is little-endian, whatever the processor. */
#include "lossyloop.h"

#include <string.h>

/* The header is a word of 32 bits. From its lowest bit: the type, the link and the step. */
#define TYPE_BITS 4
#define LINK_BITS (LL_ACTUATORS > 16 || LL_SENSORS > 16 ? 8 : 4)
#define STEP_MASK (UINT32_MAX >> (TYPE_BITS + LINK_BITS))
#define MOST_COUNT ((INT32_C(1) << 21) - 1)

enum { ACK = 1, ACK_WITH_AGES = 2, SAMPLE = 3, SAMPLES = 4, COMMAND = 8 };
enum { HAS_OFFSETS = 1, HAS_REST = 2, ON_ARRIVAL = 4 }; /* added to COMMAND */

#if LL_DOUBLE
typedef uint64_t real_bits;
#else
typedef uint32_t real_bits;
#endif

/* Once either has failed it stays so, and a message is checked only at its end. */
typedef struct {
    uint8_t *bytes;
    size_t room, used;
    bool failed;
} writer;

typedef struct {
    const uint8_t *bytes;
    size_t size, used;
    bool failed;
} reader;

static void put(writer *w, real_bits bits, size_t size) {
    if (size > w->room - w->used) w->failed = true;
    for (; size > 0 && !w->failed; size--, bits >>= 8) w->bytes[w->used++] = (uint8_t)bits;
}

static real_bits get(reader *r, size_t size) {
    real_bits bits = 0;
    if (size > r->size - r->used) r->failed = true;
    for (size_t i = 0; i < size && !r->failed; i++) bits |= (real_bits)r->bytes[r->used++] << 8 * i;
    return bits;
}

/* Seven bits to a byte, the lowest first. The eighth says that another byte follows. */
static void put_count(writer *w, int32_t count) {
    if (count < 0 || count > MOST_COUNT) w->failed = true;
    for (; count >= 128; count /= 128) put(w, (real_bits)(128 + count % 128), 1);
    put(w, (real_bits)count, 1);
}

static int32_t get_count(reader *r, int32_t least, int32_t most) {
    int32_t count = 0, byte = 128;
    for (int shift = 0; shift < 21 && byte >= 128; shift += 7) {
        byte = (int32_t)get(r, 1);
        count += (byte % 128) << shift;
    }
    if (byte >= 128 || count < least || count > most) r->failed = true;
    return r->failed ? least : count;
}

static void put_reals(writer *w, const ll_real *values, int32_t count) {
    if (!ll_are_finite(values, count)) w->failed = true;
    for (int32_t i = 0; i < count; i++) {
        real_bits bits;
        memcpy(&bits, &values[i], sizeof bits);
        put(w, bits, sizeof bits);
    }
}

static void get_reals(reader *r, ll_real *values, int32_t count) {
    for (int32_t i = 0; i < count; i++) {
        real_bits bits = get(r, sizeof bits);
        memcpy(&values[i], &bits, sizeof bits);
    }
    if (!ll_are_finite(values, count)) r->failed = true;
}

static void put_header(writer *w, uint32_t type, int32_t link, uint32_t step) {
    put(w, type | (uint32_t)link << TYPE_BITS | step << (TYPE_BITS + LINK_BITS), 4);
}

/* Gives the type. Of the steps with these low bits, it takes the one that is near `now`. */
static uint32_t get_header(reader *r, int32_t links, uint32_t now, int32_t *link, uint32_t *step) {
    uint32_t word = (uint32_t)get(r, 4), latest = now + LL_ACK_WINDOW;
    uint32_t back = (latest - (word >> (TYPE_BITS + LINK_BITS))) & STEP_MASK;
    *step = latest - back;
    *link = (int32_t)(word >> TYPE_BITS) % (1 << LINK_BITS);
    if (back > (uint32_t)LL_ACK_WINDOW + LL_OLDEST_PACKET || *link >= links) r->failed = true;
    return r->failed ? 0 : word % (1 << TYPE_BITS);
}

size_t ll_pack_command(const ll_command *command, uint8_t *bytes, size_t room) {
    writer w = {bytes, room, 0, false};
    if (command->actuator < 0 || command->actuator >= LL_ACTUATORS) return 0;
    if (command->offsets < LL_NONE || command->offsets >= LL_PLAN_LENGTH) return 0;
    int32_t inputs = ll_actuators[command->actuator].inputs;
    uint32_t type = COMMAND;
    if (command->offsets != LL_NONE) type += HAS_OFFSETS;
    if (command->has_rest) type += HAS_REST;
    if (command->on_arrival) type += ON_ARRIVAL;
    put_header(&w, type, command->actuator, command->step);
    if (type & HAS_OFFSETS) put_count(&w, command->offsets);
    for (int32_t place = 0; place == 0 || place <= command->offsets; place++)
        put_reals(&w, command->values[place], inputs);
    if (command->has_rest) put_reals(&w, command->rest, inputs);
    return w.failed ? 0 : w.used;
}

bool ll_unpack_command(ll_command *command, const uint8_t *bytes, size_t size, uint32_t now) {
    reader r = {bytes, size, 0, false};
    uint32_t type = get_header(&r, LL_ACTUATORS, now, &command->actuator, &command->step);
    if (type < COMMAND) return false;
    int32_t inputs = ll_actuators[command->actuator].inputs;
    command->has_rest = (type & HAS_REST) != 0;
    command->on_arrival = (type & ON_ARRIVAL) != 0;
    command->offsets = type & HAS_OFFSETS ? get_count(&r, 0, LL_PLAN_LENGTH - 1) : LL_NONE;
    for (int32_t place = 0; place == 0 || place <= command->offsets; place++)
        get_reals(&r, command->values[place], inputs);
    if (command->has_rest) get_reals(&r, command->rest, inputs);
    return !r.failed;
}

size_t ll_pack_ack(const ll_ack *ack, uint8_t *bytes, size_t room) {
    writer w = {bytes, room, 0, false};
    if (ack->actuator < 0 || ack->actuator >= LL_ACTUATORS) return 0;
    uint32_t type = ACK, took = 0;
    for (int i = 0; i < LL_ACK_WINDOW; i++) {
        if (ack->ages[i] >= 0) took |= UINT32_C(1) << i;
        if (ack->ages[i] > 0) type = ACK_WITH_AGES;
    }
    put_header(&w, type, ack->actuator, ack->step);
    put(&w, took, 4);
    for (int i = 0; i < LL_ACK_WINDOW && type == ACK_WITH_AGES; i++)
        if (ack->ages[i] >= 0) put_count(&w, ack->ages[i]);
    return w.failed ? 0 : w.used;
}

bool ll_unpack_ack(ll_ack *ack, const uint8_t *bytes, size_t size, uint32_t now) {
    reader r = {bytes, size, 0, false};
    uint32_t type = get_header(&r, LL_ACTUATORS, now, &ack->actuator, &ack->step);
    if (type != ACK && type != ACK_WITH_AGES) return false;
    uint32_t took = (uint32_t)get(&r, 4);
    for (int i = 0; i < LL_ACK_WINDOW; i++, took >>= 1)
        ack->ages[i] = !(took & 1) ? LL_NONE : type == ACK ? 0 : get_count(&r, 0, MOST_COUNT);
    return !r.failed;
}

size_t ll_pack_measurement(const ll_measurement *measurement, uint8_t *bytes, size_t room) {
    writer w = {bytes, room, 0, false};
    int32_t sensor = measurement->sensor, samples = measurement->samples;
    if (sensor < 0 || sensor >= LL_SENSORS) return 0;
    if (samples < 1 || samples > ll_sensors[sensor].repeats) return 0;
    put_header(&w, samples == 1 ? SAMPLE : SAMPLES, sensor, measurement->step);
    if (samples > 1) put_count(&w, samples);
    for (int32_t i = 0; i < samples; i++)
        put_reals(&w, measurement->y[i], ll_sensors[sensor].outputs);
    return w.failed ? 0 : w.used;
}

bool ll_unpack_measurement(ll_measurement *measurement, const uint8_t *bytes, size_t size,
                           uint32_t now) {
    reader r = {bytes, size, 0, false};
    uint32_t type = get_header(&r, LL_SENSORS, now, &measurement->sensor, &measurement->step);
    if (type != SAMPLE && type != SAMPLES) return false;
    const ll_sensor_rules *rules = &ll_sensors[measurement->sensor];
    measurement->samples = type == SAMPLE ? 1 : get_count(&r, 1, rules->repeats);
    for (int32_t i = 0; i < measurement->samples; i++)
        get_reals(&r, measurement->y[i], rules->outputs);
    return !r.failed;
}

void ll_measurement_init(ll_measurement *measurement, int32_t sensor) {
    memset(measurement, 0, sizeof *measurement);
    measurement->sensor = sensor;
}

void ll_measurement_add(ll_measurement *measurement, uint32_t step, const ll_real *y) {
    if (measurement->sensor < 0 || measurement->sensor >= LL_SENSORS) return;
    const ll_sensor_rules *rules = &ll_sensors[measurement->sensor];
    /* After a gap, the earlier samples would pass for those of other steps. */
    if (ll_steps_between(measurement->step, step) != rules->period) measurement->samples = 0;
    if (!ll_are_finite(y, rules->outputs)) { /* a failed reading is a gap, and is not sent */
        measurement->samples = 0;
        return;
    }
    if (measurement->samples < rules->repeats) measurement->samples++;
    for (int32_t i = LL_REPEATS - 1; i > 0; i--)
        memcpy(measurement->y[i], measurement->y[i - 1], sizeof measurement->y[i]);
    memcpy(measurement->y[0], y, (size_t)rules->outputs * sizeof *y);
    measurement->step = step;
}
