/* An actuator for lossyloop, in lock step or real time. This file moves its messages, and the
 * runtime that `lossyloop export` writes out decides what to apply.
 *
 * Build (on Debian, with libzmq3-dev and libmsgpack-dev):
 *   gcc -O2 examples/actuator.c -o c-actuator -lzmq -lmsgpackc -lm
 * Run, with the two addresses that the first command prints:
 *   lossyloop run --external actuator
 *   ./c-actuator CHANNEL_ADDRESS PLANT_ADDRESS
 *
 * It takes up datagrams when the run has --transport udp. It has no keys, on either transport.
 */
#include "ring.h"

/* The runtime, with room for any scenario. Its rules come in a welcome, and not from an export. */
#define LOSSYLOOP_H
#define LL_DOUBLE 1
#define LL_ACTUATOR_INPUTS 50
#define LL_PLAN_LENGTH 1001
#define LL_REPEATS 1
#define LL_SENSOR_OUTPUTS 1
#include "../export/runtime/common/10-messages.h"
#include "../export/runtime/common/20-actuator.h"
#include "../export/runtime/common/actuator.c"
#include "../export/runtime/common/messages.c"

enum { MAX_ARRIVALS = 256, MAX_SKIPPED_TICKS = 10000 };

static const char *const FEATURES[] = {
    "late-plans", "hold", "rest", "bounds", "on-arrival", "datagrams", "exact-timing", "limiter",
    NULL};

static ll_actuator_rules rules;
static ll_actuator actuator;
static int64_t next;                            /* the first step that is not settled */
static int64_t newest = NONE;                   /* the step of the newest command that was kept */
static int64_t took_late_plan = -LL_ACK_WINDOW; /* in this step, last */
static uint32_t history;                        /* of the last ACK */
static msgpack_sbuffer early; /* a command that came before the last step's deadline */
static int64_t early_step;

typedef struct {
    int64_t step;
    double time;
    msgpack_sbuffer frame;
} Arrival;

static struct { /* Under exact timing. Times are in steps. */
    Arrival arrivals[MAX_ARRIVALS]; /* in step `next`, in the order of time */
    Arrival waiting[WINDOW];        /* in real time, for their steps: by step, modulo WINDOW */
    int count;                      /* of the arrivals */
    int64_t sample, sampled_at;     /* of the last tick; when it came, in microseconds */
    int64_t next_ack;
    struct {
        int64_t step;
        double delay;
    } delays[MAX_ARRIVALS]; /* that the plant has not been told of */
    int untold;
} timed = {.sample = NONE};

/* Messages */

/* The command of a message, until the next call. NULL if it is malformed. */
static const ll_command *read_command(Value message) {
    static ll_command command;
    Value offsets = field(message, "offsets"), rest = field(message, "rest");
    Value on_arrival = field(message, "on_arrival");
    if (!read_vector(field(message, "u"), command.values[0], rules.inputs) ||
        (offsets && !is(offsets, MSGPACK_OBJECT_ARRAY)) ||
        (rest && !read_vector(rest, command.rest, rules.inputs)) ||
        (on_arrival && !is(on_arrival, MSGPACK_OBJECT_BOOLEAN)))
        return NULL;
    command.step = field(message, "step")->via.u64;
    command.offsets = offsets ? (int32_t)offsets->via.array.size : LL_NONE;
    command.has_rest = rest != NULL;
    command.on_arrival = is_true(on_arrival);
    for (int32_t i = 0; i < command.offsets; i++) {
        if (i + 1 == LL_PLAN_LENGTH)
            FAIL("The actuator holds at most %d offsets. Raise LL_PLAN_LENGTH.", i);
        if (!read_vector(&offsets->via.array.ptr[i], command.values[i + 1], rules.inputs))
            return NULL;
    }
    return &command;
}

static void keep(msgpack_sbuffer *frame, Value command) {
    msgpack_packer keeper;
    msgpack_packer_init(&keeper, frame, msgpack_sbuffer_write);
    msgpack_sbuffer_clear(frame);
    if (msgpack_pack_object(&keeper, *command)) FAIL("The actuator has run out of memory.");
}

static void send_ack(const ll_actuator *a, int64_t step) {
    ll_ack ack;
    ll_actuator_ack(a, &ack);
    history = 0;
    for (int i = 0; i < LL_ACK_WINDOW; i++) history |= (uint32_t)(ack.ages[i] == 0) << i;
    bool tells_ages = run.exact || step - took_late_plan < LL_ACK_WINDOW;
    begin_message("ack", 2 + tells_ages);
    put_count_field("step", step);
    put_count_field("history", history);
    if (tells_ages) {
        int64_t known = step < LL_ACK_WINDOW ? step + 1 : LL_ACK_WINDOW;
        put_text("ages");
        msgpack_pack_array(&packer, known);
        for (int64_t i = 0; i < known; i++) msgpack_pack_int64(&packer, ack.ages[i]);
    }
    if (udp.socket == NONE) send_to(&up);
    else send_datagram(outgoing.data, outgoing.size);
    run.is_under_way = true;
}

static void put_vector(const double *vector) {
    msgpack_pack_array(&packer, rules.inputs);
    for (int32_t i = 0; i < rules.inputs; i++) msgpack_pack_double(&packer, vector[i]);
}

static const char *source_name(const ll_actuator *a) {
    static const char *const names[] = {"packet", "buffer", "hold", "rest"};
    ll_source source = ll_actuator_source(a);
    bool is_zero = source == LL_FROM_REST;
    for (int32_t i = 0; i < rules.inputs; i++) is_zero &= a->idle[i] == 0;
    return is_zero ? "zero" : names[source];
}

static void begin_input(const ll_actuator *a, const double *u, bool delivered, size_t further) {
    bool is_played = ll_actuator_source(a) <= LL_FROM_BUFFER;
    bool tells_age = is_played && (run.exact || rules.usable_lag > 0);
    begin_message("input", 4 + tells_age + further);
    put_count_field("step", next);
    put_text("u");
    put_vector(u);
    put_text_field("source", source_name(a));
    put_flag_field("delivered", delivered);
    if (tells_age) put_count_field("age", a->command_age);
}

static bool is_repeated(int64_t step) {
    bool is_recent = step < next && next - step <= LL_ACK_WINDOW;
    return step == newest || (is_recent && history >> (next - step - 1) & 1);
}

/* Whole steps */

static void settle(int64_t step, bool delivered) {
    double u[LL_ACTUATOR_INPUTS];
    next = step;
    ll_actuator_step(&actuator, step, u, NULL);
    send_ack(&actuator, step);
    begin_input(&actuator, u, delivered, 0);
    send_to(&down);
    next++;
}

static bool on_command(int64_t step, Value message) {
    if (run.realtime && step == next + 1) {
        keep(&early, message);
        early_step = step;
        return true;
    }
    if (step > next || is_repeated(step)) return false;
    ll_actuator_receive(&actuator, read_command(message));
    if (step == next) {
        newest = step;
        settle(step, true);
    } else if (actuator.command_age == next - step) {
        newest = step;
        took_late_plan = next;
    } else {
        late++; /* and not dropped too */
    }
    return true;
}

static bool on_empty(int64_t step, Value message) {
    if (step != next) return run.realtime; /* where the deadline does its work */
    settle(step, is_true(field(message, "open")));
    return true;
}

static bool on_deadline(int64_t step) {
    if (step >= next) settle(step, took_late_plan == next);
    return true; /* a deadline that crossed our input on the wire is no fault */
}

/* Exact timing: the commands of a step are gathered, put in the order of time, and then played. */

/* Gives the place for the command's frame, or NULL if the command is of no more use. */
static msgpack_sbuffer *gather(int64_t step, double time) {
    if (step <= newest || !ll_actuator_can_use(&actuator, step, time)) return NULL;
    while (timed.count > 0 && timed.arrivals[timed.count - 1].time >= time) timed.count--;
    if (timed.count == MAX_ARRIVALS) timed.count--;
    Arrival *arrival = &timed.arrivals[timed.count++];
    arrival->step = newest = step;
    arrival->time = time;
    return &arrival->frame;
}

static void send_timed_ack(const ll_actuator *played) {
    send_ack(played, next);
    timed.next_ack = next + 1;
}

static struct {
    double times[MAX_ARRIVALS + 2], inputs[MAX_ARRIVALS + 2][LL_ACTUATOR_INPUTS];
    int last;
} pieces;

static void add_piece(double time, const double *u) {
    if (time > pieces.times[pieces.last]) pieces.times[++pieces.last] = time;
    memcpy(pieces.inputs[pieces.last], u, rules.inputs * sizeof *u);
}

/* Fills in the pieces. */
static void play(ll_actuator *a) {
    double u[LL_ACTUATOR_INPUTS], expiry = a->expires_at;
    pieces.last = 0;
    add_piece(0, a->input);
    for (Arrival *arrival = timed.arrivals; arrival < timed.arrivals + timed.count; arrival++) {
        if (ll_actuator_update(a, arrival->time, u)) add_piece(expiry, u);
        msgpack_unpacked message;
        msgpack_unpacked_init(&message);
        msgpack_unpack_next(&message, arrival->frame.data, arrival->frame.size, NULL);
        const ll_command *command = read_command(&message.data);
        if (ll_actuator_receive_at(a, command, arrival->time, u)) add_piece(arrival->time, u);
        msgpack_unpacked_destroy(&message);
    }
    if (ll_actuator_update(a, 1, u)) add_piece(expiry, u);
}

/* The actuator as the step will leave it, unless another command comes. */
static const ll_actuator *preview(void) {
    static ll_actuator copy;
    copy = actuator;
    play(&copy);
    return &copy;
}

static void send_pieces(const ll_actuator *played, bool delivered) {
    size_t further_fields = (pieces.last > 0) + (timed.count > 0) + (timed.untold > 0);
    begin_input(played, pieces.inputs[0], delivered, further_fields);
    if (pieces.last > 0) {
        put_text("changes");
        msgpack_pack_array(&packer, pieces.last);
    }
    for (int i = 1; i <= pieces.last; i++) {
        msgpack_pack_array(&packer, 2);
        msgpack_pack_double(&packer, pieces.times[i]);
        put_vector(pieces.inputs[i]);
    }
    if (timed.count > 0) put_number_field("arrival", timed.arrivals[timed.count - 1].time);
    if (timed.untold > 0) {
        put_text("delays");
        msgpack_pack_array(&packer, timed.untold);
    }
    for (int i = 0; i < timed.untold; i++) {
        msgpack_pack_array(&packer, 2);
        msgpack_pack_uint64(&packer, timed.delays[i].step);
        msgpack_pack_double(&packer, timed.delays[i].delay);
    }
    timed.untold = 0;
    send_to(&down);
}

static void begin_step(void) {
    double u[LL_ACTUATOR_INPUTS];
    ll_actuator_step(&actuator, next, u, NULL);
}

static void end_step(bool delivered) {
    play(&actuator);
    if (timed.next_ack == next) send_timed_ack(&actuator);
    send_pieces(&actuator, delivered);
    timed.count = 0;
    next++;
    begin_step();
}

/* Exact timing in lock step, where each command tells when it came */

static bool on_timed_command(int64_t step, Value command) {
    Value arrival = field(command, "arrival");
    double time = arrival ? number_or_nan(arrival) : 0;
    if (!(time >= 0 && time <= 1) || step > next) return false;
    if (is_repeated(step)) return false;
    msgpack_sbuffer *frame = gather(step, time);
    if (frame) keep(frame, command);
    if (step == next) end_step(true);
    else if (!frame) late++;
    return true;
}

static bool on_timed_empty(int64_t step, Value message) {
    if (run.realtime) return true;
    if (step != next) return false;
    end_step(is_true(field(message, "open")));
    return true;
}

/* Exact timing in real time. Times are counted from the plant's last tick. */

static double steps_since_tick(void) {
    if (timed.sample == NONE) return 1;
    return fmin((microseconds_now() - timed.sampled_at) / (1e6 * run.dt), 1);
}

static double start_of(int64_t step) { return step - timed.sample + run.phase; }

static Arrival *waiting_for(int64_t step) {
    Arrival *place = &timed.waiting[step % WINDOW];
    return place->frame.size > 0 && place->step == step ? place : NULL;
}

static double ack_time(void) {
    bool has_come = timed.next_ack == newest || waiting_for(timed.next_ack);
    return start_of(timed.next_ack) + (has_come ? 0 : MID_STEP);
}

static void run_until(double now) {
    for (;;) {
        if (timed.next_ack == next && now >= ack_time())
            send_timed_ack(timed.count > 0 ? preview() : &actuator);
        if (now < start_of(next + 1)) return;
        end_step(timed.count > 0);
        Arrival *waiting = waiting_for(next);
        if (!waiting) continue;
        msgpack_sbuffer *frame = gather(next, 0), spare = *frame;
        *frame = waiting->frame;
        waiting->frame = spare;
        msgpack_sbuffer_clear(&waiting->frame);
    }
}

static bool on_clocked_command(int64_t step, Value command) {
    if (step > timed.sample + LL_ACK_WINDOW || step == newest || waiting_for(step))
        return false;
    double now = steps_since_tick();
    run_until(now);
    if (timed.untold < MAX_ARRIVALS) {
        timed.delays[timed.untold].step = step;
        timed.delays[timed.untold++].delay = fmax(timed.sample - step + now, 0);
    }
    Arrival *waiting = &timed.waiting[step % WINDOW];
    if (step > next) waiting->step = step;
    msgpack_sbuffer *frame =
        step > next ? &waiting->frame : gather(step, fmax(now - start_of(next), 0));
    if (frame) keep(frame, command);
    else late++;
    run_until(now);
    return true;
}

static bool on_tick(int64_t sample) {
    if (sample <= timed.sample || sample > timed.sample + MAX_SKIPPED_TICKS) return false;
    timed.sample = sample;
    timed.sampled_at = microseconds_now();
    run_until(0);
    /* The plant moves through the part of this step that has passed. */
    if (next < sample) send_pieces(preview(), timed.count > 0);
    return true;
}

static bool is_clocked(void) { return run.exact && run.realtime; }

/* The node */

static double rounded_down(double value, double resolution) {
    double rounded = floor(value / resolution + 1e-9) * resolution;
    return isfinite(rounded) ? rounded : value;
}

/* The bounds and the rate are rounded inward, to whole multiples of the resolution. */
static void read_rules(Link *link, Value welcome) {
    Value u_max = field(welcome, "u_max"), u_min = field(welcome, "u_min");
    Value rate_max = field(welcome, "rate_max"), resolution = field(welcome, "resolution");
    Value rest = field(welcome, "rest"), usable_lag = field(welcome, "usable_lag");
    double upper[LL_ACTUATOR_INPUTS], lower[LL_ACTUATOR_INPUTS], rates[LL_ACTUATOR_INPUTS];
    uint32_t inputs = rules.inputs = u_max->via.array.size;
    if (inputs > LL_ACTUATOR_INPUTS)
        FAIL("The actuator drives at most %d inputs. Raise LL_ACTUATOR_INPUTS.",
             LL_ACTUATOR_INPUTS);
    if (!read_vector(u_max, upper, inputs) || (u_min && !read_vector(u_min, lower, inputs)) ||
        (rest && !read_vector(rest, rules.rest, inputs)))
        FAIL("The %s's u_max, u_min or rest is not a vector.", link->role);
    if ((rate_max && !(read_vector(rate_max, rates, inputs) && run.dt > 0)) ||
        (resolution && !read_vector(resolution, rules.resolution, inputs)))
        FAIL("The %s's rate_max or resolution is not a vector, or lacks a dt.", link->role);
    for (uint32_t i = 0; i < inputs; i++) {
        double unit = rules.resolution[i], least = u_min ? lower[i] : -upper[i];
        /* A welcome that gives no rate leaves that of the other neighbour. */
        if (rate_max) rules.stride[i] = rounded_down(rates[i] * run.dt, unit);
        else if (rules.stride[i] == 0) rules.stride[i] = INFINITY;
        rules.lowest[i] = fmax(-rounded_down(-least, unit), least);
        rules.highest[i] = fmin(rounded_down(upper[i], unit), upper[i]);
    }
    if (is_count(usable_lag)) rules.usable_lag = fmin(usable_lag->via.u64, INT32_MAX);
    rules.holds |= is_true(field(welcome, "hold"));
    rules.applies_expired |= is_true(field(welcome, "applies_expired"));
}

static void read_welcome(Link *link, Value welcome) {
    if (is(field(welcome, "u_max"), MSGPACK_OBJECT_ARRAY)) read_rules(link, welcome);
    if (!linked()) return;
    if (rules.inputs == 0) FAIL("Neither neighbour told the actuator its u_max.");
    ll_actuator_init_with(&actuator, &rules);
    if (run.exact) begin_step();
}

static bool on_data(Link *link, Value type, Value message) {
    int64_t step = field(message, "step")->via.i64;
    if (link == &up && equals(type, "command")) {
        if (!read_command(message)) return false;
        if (is_clocked()) return on_clocked_command(step, message);
        return (run.exact ? on_timed_command : on_command)(step, message);
    }
    if (link == &up && equals(type, "empty")) {
        Value open = field(message, "open");
        if (open && !is(open, MSGPACK_OBJECT_BOOLEAN)) return false;
        return (run.exact ? on_timed_empty : on_empty)(step, message);
    }
    if (link == &down && equals(type, "deadline")) return !run.exact && on_deadline(step);
    return link == &down && equals(type, "tick") && is_clocked() && on_tick(step);
}

static long on_turn(void) {
    if (early.size > 0 && early_step <= next) {
        on_frame(&up, early.data, early.size, false);
        msgpack_sbuffer_clear(&early);
    }
    if (is_clocked() && steps_since_tick() >= ack_time()) run_until(steps_since_tick());
    if (!is_clocked() || ack_time() > 1) return POLL_MS;
    return fmin(ceil(1e3 * run.dt * fmax(ack_time() - steps_since_tick(), 0)), POLL_MS);
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "Usage: %s CHANNEL_ADDRESS PLANT_ADDRESS\n", argv[0]);
        return 2;
    }
    Node served = {"actuator", "channel",    "plant", FEATURES,
                   "commands", read_welcome, on_data, on_turn};
    serve(served, argv[1], argv[2]);
}
