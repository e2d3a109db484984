/* Feeds both ends of an export with damaged and hostile packets. `fuzz ROUNDS SEED` */
#include "lossyloop.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ROOM (LL_COMMAND_BYTES + LL_ACK_BYTES + LL_MEASUREMENT_BYTES)
#define CHECK(condition) \
    if (!(condition)) exit((fprintf(stderr, "Line %d: %s\n", __LINE__, #condition), 1))

static uint64_t seed;
static ll_actuator actuators[LL_ACTUATORS];
static ll_real last_inputs[LL_ACTUATORS][LL_ACTUATOR_INPUTS];
static long accepted, refused, moves;
#if LL_HAS_CONTROLLER
static ll_controller controller;
#endif

static uint32_t below(uint32_t end) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(seed >> 32) % end;
}

static ll_real any_real(void) {
    static const double scales[] = {0, 1e-40, 1e-3, 1e-3, 1, 1, 1, 100, 1e20, 3e38};
    return (ll_real)(scales[below(10)] * (below(2001) / 1000.0 - 1));
}

static uint32_t near(uint32_t step) { return below(20) ? step + 2 - below(8) : below(UINT32_MAX); }

static void any_command(ll_command *command, uint32_t step) {
    command->step = near(step);
    command->actuator = (int32_t)below(LL_ACTUATORS);
    command->offsets = (int32_t)below(LL_PLAN_LENGTH + 1) - 1;
    command->has_rest = below(2);
    command->on_arrival = below(2);
    for (int i = 0; i < LL_ACTUATOR_INPUTS; i++) {
        command->rest[i] = any_real();
        for (int place = 0; place < LL_PLAN_LENGTH; place++) command->values[place][i] = any_real();
    }
}

static size_t any_packet(uint8_t *bytes, uint32_t step) {
    ll_command command;
    ll_ack ack = {near(step), (int32_t)below(LL_ACTUATORS), {0}};
    ll_measurement measurement;
    ll_measurement_init(&measurement, (int32_t)below(LL_SENSORS));
    switch (below(3)) {
    case 0: any_command(&command, step); return ll_pack_command(&command, bytes, LL_COMMAND_BYTES);
    case 1:
        for (int i = 0; i < LL_ACK_WINDOW; i++)
            ack.ages[i] = (int32_t)below(below(20) ? 6 : 1 << 21) - 1;
        return ll_pack_ack(&ack, bytes, LL_ACK_BYTES);
    default:
        step = near(step);
        for (uint32_t left = 1 + below(LL_REPEATS + 1); left-- > 0;) {
            ll_real y[LL_SENSOR_OUTPUTS];
            for (int i = 0; i < LL_SENSOR_OUTPUTS; i++) y[i] = any_real();
            uint32_t period = (uint32_t)ll_sensors[measurement.sensor].period;
            ll_measurement_add(&measurement, step - left * period, y);
        }
        return ll_pack_measurement(&measurement, bytes, LL_MEASUREMENT_BYTES);
    }
}

/* `before` is what the input must be within a stride of. */
static void check_input(int32_t number, const ll_real *u, const ll_real *before) {
    const ll_actuator_rules *rules = &ll_actuators[number];
    for (int32_t i = 0; i < rules->inputs; i++) {
        double unit = rules->resolution[i], slack = LL_DOUBLE ? 1e-12 : 1e-3 * unit;
        CHECK(u[i] >= rules->lowest[i] && u[i] <= rules->highest[i] && isfinite(u[i]));
        CHECK(fabs((double)u[i] - before[i]) <= rules->stride[i] + slack);
        CHECK(unit == 0 || fabs(remainder(u[i], unit)) <= slack);
        moves += u[i] != before[i];
    }
}

static void give_command(const ll_command *command, int32_t number) {
    ll_real u[LL_ACTUATOR_INPUTS], time = below(30) ? below(120) / (ll_real)100 : NAN;
    ll_actuator *a = &actuators[number];
    if (!LL_EXACT_TIMING) ll_actuator_receive(a, command);
    else if (ll_actuator_update(a, time, u) | ll_actuator_receive_at(a, command, time, u))
        check_input(number, u, last_inputs[number]);
}

static void give_bytes(const uint8_t *packet, size_t size, uint32_t step) {
    uint8_t *bytes = malloc(size); /* so that the sanitizer sees a read beyond it */
    if (size > 0) memcpy(bytes, packet, size);
    ll_command command;
    ll_ack ack;
    ll_measurement measurement;
    bool is_command = ll_unpack_command(&command, bytes, size, step);
    bool is_ack = ll_unpack_ack(&ack, bytes, size, step);
    bool is_measurement = ll_unpack_measurement(&measurement, bytes, size, step);
    free(bytes);
    CHECK(is_command + is_ack + is_measurement <= 1);
    if (is_command || is_ack || is_measurement) accepted++;
    else refused++;
    if (is_command) give_command(&command, command.actuator);
#if LL_HAS_CONTROLLER
    if (is_ack) ll_controller_ack(&controller, &ack);
    if (is_measurement) ll_controller_receive(&controller, &measurement);
#endif
}

static void give_damaged_packet(uint32_t step) {
    uint8_t bytes[ROOM] = {0};
    size_t size = any_packet(bytes, step);
    CHECK(size > 0);
    if (below(4) == 0) size = below(ROOM);
    for (uint32_t i = below(2) * below(5); i > 0; i--)
        bytes[below((uint32_t)size + 1)] = below(3) ? (uint8_t)below(256) : 0xFF;
    give_bytes(bytes, size, step);
}

/* A firmware with a transport of its own may skip the unpacking. */
static void give_damaged_command(uint32_t step) {
    ll_command command;
    any_command(&command, step);
    int32_t number = command.actuator;
    if (below(3) == 0) command.values[below(LL_PLAN_LENGTH)][0] = below(2) ? NAN : INFINITY;
    if (below(3) == 0) command.rest[0] = NAN;
    if (below(3) == 0) command.offsets = (int32_t)below(4000) - 2000;
    give_command(&command, number);
}

static void take_step(uint32_t step) {
    for (int32_t i = 0; i < LL_ACTUATORS; i++) {
        ll_real u[LL_ACTUATOR_INPUTS];
        ll_ack ack;
        memcpy(last_inputs[i], actuators[i].input, sizeof u);
        ll_actuator_step(&actuators[i], step, u, &ack);
        check_input(i, u, last_inputs[i]);
    }
#if LL_HAS_CONTROLLER
    ll_controller_decide(&controller, step);
    for (int32_t i = 0; i < LL_ACTUATORS; i++) {
        ll_command command;
        uint8_t bytes[LL_COMMAND_BYTES];
        if (ll_controller_command(&controller, i, &command))
            CHECK(ll_pack_command(&command, bytes, sizeof bytes) > 0);
    }
#endif
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    seed = (uint64_t)atol(argv[2]);
    for (int32_t i = 0; i < LL_ACTUATORS; i++) ll_actuator_init_as(&actuators[i], i);
#if LL_HAS_CONTROLLER
    ll_controller_init(&controller);
#endif
    uint32_t step = UINT32_MAX - 100;
    for (long round = atol(argv[1]); round > 0; round--) {
        take_step(step);
        for (uint32_t i = below(5); i > 0; i--) give_damaged_packet(step);
        if (below(4) == 0) give_damaged_command(step);
        step += below(50) ? 1 : 1 + below(below(10) ? 60 : UINT32_MAX - 1);
    }
    printf("%ld %ld %ld\n", accepted, refused, moves);
    return 0;
}
