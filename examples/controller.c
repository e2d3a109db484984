/* A controller for lossyloop, in lock step or real time. This file moves its messages, and the
 * code that `lossyloop export` wrote decides what to send.
 *
 * Build (on Debian, with libzmq3-dev and libmsgpack-dev):
 *   lossyloop export loop.toml --out firmware
 *   gcc -O2 examples/controller.c firmware/src/[a-z]*.c -Ifirmware/include -o c-controller \
 *       -lzmq -lmsgpackc -lm
 * Run, with the two addresses that the first command prints:
 *   lossyloop run firmware/scenario.toml --external controller
 *   ./c-controller PLANT_ADDRESS CHANNEL_ADDRESS
 *
 * It takes up datagrams when the run has --transport udp. It has no keys, on either transport.
 */
#include "ring.h"

#include "lossyloop.h"

#if !LL_HAS_CONTROLLER
#error "This export holds only the actuator."
#endif

#ifndef LL_KEEPS_LIMITS /* only a predictive kind may keep state limits */
#define LL_KEEPS_LIMITS 0
#endif

static const char *const FEATURES[] = {
    "late-plans", "sensor", "rest", "on-arrival", "datagrams", "exact-timing", "actuators",
    "sensors", NULL};

static ll_controller controller;
static int64_t next, next_acks[LL_ACTUATORS];
static bool has_begun;                  /* step `next`, which is not yet decided */
static bool slot_is_open[LL_ACTUATORS]; /* in lock step: the channel has yet to answer */
static bool has_sensor;
static uint32_t shown_states;

/* Messages */

static bool read_reals(Value value, ll_real *reals, uint32_t size) {
    double vector[LL_OUTPUTS];
    if (!read_vector(value, vector, size)) return false;
    for (uint32_t i = 0; i < size; i++) reals[i] = vector[i];
    return true;
}

static void put_reals(const ll_real *reals, uint32_t size) {
    msgpack_pack_array(&packer, size);
    for (uint32_t i = 0; i < size; i++) msgpack_pack_double(&packer, reals[i]);
}

/* The number of the actuator or the sensor that a message names, or NONE. */
static int32_t number_in(Value message, const char *key, uint32_t count) {
    Value number = field(message, key);
    if (!number) return 0;
    return is_count(number) && number->via.u64 < count ? (int32_t)number->via.u64 : NONE;
}

/* Gives the size of the frame that its link carries, which does not name the actuator. */
static size_t send_command(int64_t step, const ll_command *command) {
    bool has_offsets = command->offsets != LL_NONE;
    int32_t inputs = ll_actuators[command->actuator].inputs;
    begin_message("command", 3 + has_offsets + command->has_rest + command->on_arrival);
    put_count_field("step", step);
    put_text("u");
    put_reals(command->values[0], inputs);
    if (has_offsets) {
        put_text("offsets");
        msgpack_pack_array(&packer, command->offsets);
    }
    for (int32_t i = 0; i < command->offsets; i++) put_reals(command->values[i + 1], inputs);
    if (command->has_rest) {
        put_text("rest");
        put_reals(command->rest, inputs);
    }
    if (command->on_arrival) put_flag_field("on_arrival", true);
    size_t size = outgoing.size;
    put_count_field("actuator", command->actuator);
    send_to(&down);
    return size;
}

static void send_empty(int64_t step, int32_t actuator) {
    begin_message("empty", 2);
    put_count_field("step", step);
    put_count_field("actuator", actuator);
    send_to(&down);
}

static void send_report(int64_t step, const size_t *sizes, double seconds, bool unmeasured) {
    const ll_decision *decision = &controller.decision;
    bool has_estimate = has_sensor && !LL_LAW, has_limits = decision->solved && LL_KEEPS_LIMITS;
    begin_message("report", 5 + (LL_ACTUATORS > 1) + decision->solved + has_estimate + has_limits);
    put_count_field("step", step);
    put_text("u");
    put_reals(ll_controller_planned_input(&controller), LL_INPUTS);
    size_t bytes = 0;
    for (int32_t i = 0; i < LL_ACTUATORS; i++) bytes += sizes[i];
    put_count_field("bytes", bytes);
    if (LL_ACTUATORS > 1) {
        put_text("sizes");
        msgpack_pack_array(&packer, LL_ACTUATORS);
        for (int32_t i = 0; i < LL_ACTUATORS; i++) msgpack_pack_uint64(&packer, sizes[i]);
    }
    put_flag_field("fell_back", decision->fell_back);
    put_flag_field("unmeasured", unmeasured);
    if (decision->solved) put_number_field("solve_seconds", seconds);
    if (has_limits) put_flag_field("softened", decision->softened);
    if (has_estimate) {
        put_text("estimate");
        put_reals(controller.estimate, shown_states);
    }
    send_to(&up);
}

/* A step */

static void decide(void) {
    static ll_command command;
    size_t sizes[LL_ACTUATORS] = {0};
    double started = seconds_now();
    ll_controller_decide(&controller, next);
    double seconds = seconds_now() - started;
    for (int32_t i = 0; i < LL_ACTUATORS; i++) {
        if (ll_controller_command(&controller, i, &command))
            sizes[i] = send_command(next, &command);
        else send_empty(next, i);
        slot_is_open[i] = !run.realtime;
    }
    send_report(next, sizes, seconds, false);
    next++;
    has_begun = false;
    run.is_under_way = true;
}

/* In real time, steps may be skipped, and one that was overtaken is no fault. */
static bool begin_step(int64_t step) {
    if (has_begun || (step != next && !run.realtime)) return false;
    has_begun = step >= next;
    if (has_begun) next = step;
    return true;
}

static bool on_state(int64_t step, Value message) {
    ll_real x[LL_OUTPUTS];
    if (!read_reals(field(message, "x"), x, LL_OUTPUTS))
        FAIL("The plant's state is not the %d numbers that the export measures.", LL_OUTPUTS);
    if (!begin_step(step)) return false;
    ll_controller_measure_from(&controller, 0, step, x);
    return true;
}

/* Whether the step begins when its measurement comes, and not on a tick. */
static bool is_triggered_by(int32_t sensor, int64_t step) {
#if LL_ACTS_ON_MEASUREMENT
    static const size_t nothing_sent[LL_ACTUATORS];
    if (!run.exact || !run.realtime || sensor != LL_TRIGGER || step < next) return false;
    for (next = fmax(next, step - LL_ACK_WINDOW); next < step; next++) {
        ll_controller_catch_up(&controller, next + 1);
        send_report(next, nothing_sent, 0, true);
    }
    return true;
#else
    (void)sensor, (void)step;
    return false;
#endif
}

static bool on_measurement(int64_t step, Value message) {
    Value samples = field(message, "y"), tick = field(message, "tick");
    int32_t sensor = number_in(message, "sensor", LL_SENSORS);
    if (sensor == NONE || !is(samples, MSGPACK_OBJECT_ARRAY)) return false;
    if (step > next && !run.realtime) return false;
    bool is_trigger = is_triggered_by(sensor, step);
    int32_t outputs = ll_sensors[sensor].outputs, period = ll_sensors[sensor].period;
    for (int64_t i = 0, count = samples->via.array.size; i < count; i++) {
        ll_real y[LL_OUTPUTS];
        if (!read_reals(&samples->via.array.ptr[i], y, outputs))
            FAIL("The plant's sample is not the %d numbers that the export measures.", outputs);
        ll_controller_measure_from(&controller, sensor, step - (count - 1 - i) * period, y);
    }
    if (is_trigger) return begin_step(step);
    return !is_count(tick) || begin_step(tick->via.i64);
}

static bool on_ack(int32_t actuator, int64_t step, Value message) {
    Value history = field(message, "history"), ages = field(message, "ages");
    if (!is_count(history) || (ages && !is(ages, MSGPACK_OBJECT_ARRAY))) return false;
    if (step >= next && !run.realtime) return false;
    if (step < next_acks[actuator]) return true; /* it was overtaken by one that tells more */
    ll_ack ack = {.step = step, .actuator = actuator};
    for (uint32_t i = 0; i < LL_ACK_WINDOW; i++) {
        Value age = ages && i < ages->via.array.size ? &ages->via.array.ptr[i] : NULL;
        if (is_count(age)) ack.ages[i] = fmin(age->via.u64, INT32_MAX);
        else ack.ages[i] = history->via.u64 >> i & 1 ? 0 : LL_NONE;
    }
    ll_controller_ack(&controller, &ack);
    next_acks[actuator] = step + 1;
    if (step + 1 >= next) slot_is_open[actuator] = false;
    return true;
}

static bool on_empty(int32_t actuator, int64_t step) {
    if (!slot_is_open[actuator] || step != next - 1) return false;
    slot_is_open[actuator] = false;
    return true;
}

/* The node */

static bool on_data(Link *link, Value type, Value message) {
    int64_t step = field(message, "step")->via.i64;
    int32_t actuator = number_in(message, "actuator", LL_ACTUATORS);
    if (actuator == NONE) return false;
    if (link == &down && equals(type, "ack")) return on_ack(actuator, step, message);
    if (link == &down) return equals(type, "empty") && on_empty(actuator, step);
    if (equals(type, "state")) return on_state(step, message);
    has_sensor = true;
    if (equals(type, "tick")) return begin_step(step);
    return equals(type, "measurement") && on_measurement(step, message);
}

static long on_turn(void) {
    bool is_ready = has_begun;
    for (int32_t i = 0; i < LL_ACTUATORS; i++) is_ready &= !slot_is_open[i];
    if (is_ready) decide();
    return POLL_MS;
}

static uint32_t length_or_one(Value links) {
    return is(links, MSGPACK_OBJECT_ARRAY) && links->via.array.size ? links->via.array.size : 1;
}

/* The run may try the export on another plant or link, but must have its sizes and its period. */
static void check_welcome(Link *link, Value welcome) {
    Value u_max = field(welcome, "u_max"), x0 = field(welcome, "x0");
    if (link != &up) return;
    if (!is(u_max, MSGPACK_OBJECT_ARRAY) || u_max->via.array.size != LL_INPUTS ||
        !is(x0, MSGPACK_OBJECT_ARRAY) || x0->via.array.size > LL_STATES ||
        fabs(run.dt - LL_DT) > 1e-6 * run.dt)
        FAIL("The controller was exported for %d states, %d inputs and dt = %g, which this run "
             "does not have. Run the scenario.toml of its folder.",
             LL_STATES, LL_INPUTS, LL_DT);
    if (length_or_one(field(welcome, "actuators")) != LL_ACTUATORS ||
        length_or_one(field(welcome, "sensors")) != LL_SENSORS)
        FAIL("The controller was exported for other sensors or actuators than this run has. "
             "Run the scenario.toml of its folder.");
    shown_states = x0->via.array.size;
    if (LL_EXACT_TIMING && !run.exact)
        fprintf(stderr, "The export is for exact timing, but this run rounds its delays. "
                        "Give it --set actuator.timing=exact.\n");
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "Usage: %s PLANT_ADDRESS CHANNEL_ADDRESS\n", argv[0]);
        return 2;
    }
    ll_controller_init(&controller);
    Node served = {"controller",   "plant",       "channel", FEATURES,
                   "measurements", check_welcome, on_data,   on_turn};
    serve(served, argv[1], argv[2]);
}
