/* An actuator for lossyloop, in lock step or real time. It follows docs/reference/wire.md.
 *
 * Build (on Debian, with libzmq3-dev and libmsgpack-dev):
 *   gcc -O2 examples/actuator.c -o c-actuator -lzmq -lmsgpackc -lm
 * Run, with the two addresses that the first command prints:
 *   lossyloop run --external actuator
 *   ./c-actuator CHANNEL_ADDRESS PLANT_ADDRESS
 *
 * It takes up datagrams when the run has --transport udp. It has no keys, on either transport.
 */
#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <math.h>
#include <msgpack.h>
#include <netdb.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <zmq.h>

enum { VERSION = 1, MAX_FRAME_BYTES = 1 << 20, HISTORY_BITS = 32 };
enum { MAX_INPUTS = 50, MAX_OFFSETS = 1000, NONE = -1 };
enum { POLL_MS = 250, LINGER_MS = 500, HANDSHAKE_SECONDS = 60 };
enum { HEADER_BYTES = 32, MAX_DATAGRAM_BYTES = 65535, WINDOW = 256 };

enum { MAX_ARRIVALS = 256, MAX_SKIPPED_TICKS = 10000 };

static const char *const FEATURES[] = {"late-plans", "hold",      "rest",         "bounds",
                                       "on-arrival", "datagrams", "exact-timing", "limiter"};
static const double MID_STEP = 0.5;

typedef const msgpack_object *Value; /* NULL for a field that is absent */

typedef struct {
    const char *role, *address;
    void *socket;
    bool welcomed;
} Link;

static void *context;
static Link channel = {.role = "channel"}, plant = {.role = "plant"};
static msgpack_sbuffer outgoing;
static msgpack_packer packer;
static volatile sig_atomic_t interrupted;

static struct { /* from a welcome */
    double u_min[MAX_INPUTS], u_max[MAX_INPUTS];
    int64_t usable_lag;
    bool hold, applies_expired, realtime, exact;
    double dt, phase;
} rules;
static uint32_t inputs;

static struct { /* The rate limit and the quantiser */
    double resolution[MAX_INPUTS];                  /* or 0 */
    double stride[MAX_INPUTS];                      /* the largest change in a step */
    double lowest[MAX_INPUTS], highest[MAX_INPUTS]; /* whole multiples, as the stride is */
    double in_force[MAX_INPUTS];                    /* as the last step ended */
} limiter;

static struct Buffer {
    int64_t origin;   /* the step of the newest command that was taken */
    int64_t u_step;   /* the step that its u is for */
    int64_t first_step, length; /* of the offsets */
    double u[MAX_INPUTS], offsets[MAX_OFFSETS][MAX_INPUTS];
    double idle[MAX_INPUTS]; /* for a step that has neither */
} buffer = {.origin = NONE, .u_step = NONE};

static int64_t next;
static int64_t took_plan = -HISTORY_BITS, took_late_plan = -HISTORY_BITS; /* in this step, last */
static int64_t ages[HISTORY_BITS];                                        /* the newest first */
static uint32_t history;
static uint64_t dropped, late;
static msgpack_sbuffer early; /* a command that came before the last step's deadline */

typedef struct {
    int64_t step;
    double time;
    msgpack_sbuffer frame;
} Arrival;

static struct { /* Under exact timing. Times are in steps. */
    Arrival arrivals[MAX_ARRIVALS]; /* in step `next`, in the order of time */
    Arrival waiting[WINDOW];        /* in real time, for their steps: by step, modulo WINDOW */
    int count;                      /* of the arrivals */
    int64_t newest;                 /* the step of the newest command among them or before */
    int64_t deferred;               /* that of one which came after the last mid-step */
    double lingers_until;           /* for the last value of the last step's command */
    int64_t sample, sampled_at;     /* of the last tick; when it came, in microseconds */
    int64_t next_ack;
    struct {
        int64_t step;
        double delay;
    } delays[MAX_ARRIVALS]; /* that the plant has not been told of */
    int untold;
} timed = {.newest = NONE, .deferred = NONE, .sample = NONE};

static struct { /* Times are in microseconds. */
    int socket;
    uint64_t token, session, sent;
    int64_t sent_at, heard_at;
    double least_transit;
    int64_t floor, highest, first_recorded; /* numbers of the channel's datagrams */
    int64_t delays[2 * WINDOW];             /* from the floor on; NONE if it has not come */
} udp = {.socket = NONE};

/* Reading fields */

static bool is(Value value, msgpack_object_type type) { return value && value->type == type; }

static bool is_count(Value value) {
    return is(value, MSGPACK_OBJECT_POSITIVE_INTEGER) && value->via.u64 < UINT64_C(1) << 53;
}

static bool is_true(Value value) { return is(value, MSGPACK_OBJECT_BOOLEAN) && value->via.boolean; }

static bool equals(Value value, const char *text) {
    return is(value, MSGPACK_OBJECT_STR) && value->via.str.size == strlen(text) &&
           memcmp(value->via.str.ptr, text, strlen(text)) == 0;
}

static Value field(Value map, const char *key) {
    for (uint32_t i = 0; is(map, MSGPACK_OBJECT_MAP) && i < map->via.map.size; i++)
        if (equals(&map->via.map.ptr[i].key, key)) return &map->via.map.ptr[i].val;
    return NULL;
}

static double number_or_nan(Value value) {
    switch (value->type) {
    case MSGPACK_OBJECT_FLOAT32:
    case MSGPACK_OBJECT_FLOAT64: return value->via.f64;
    case MSGPACK_OBJECT_POSITIVE_INTEGER: return (double)value->via.u64;
    case MSGPACK_OBJECT_NEGATIVE_INTEGER: return (double)value->via.i64;
    default: return NAN;
    }
}

static bool read_vector(Value value, double *vector) {
    if (!is(value, MSGPACK_OBJECT_ARRAY) || value->via.array.size != inputs) return false;
    for (uint32_t i = 0; i < inputs; i++) {
        vector[i] = number_or_nan(&value->via.array.ptr[i]);
        if (!isfinite(vector[i])) return false;
    }
    return true;
}

static bool is_array_of_vectors(Value value) {
    double unused[MAX_INPUTS];
    if (!is(value, MSGPACK_OBJECT_ARRAY)) return false;
    for (uint32_t i = 0; i < value->via.array.size; i++)
        if (!read_vector(&value->via.array.ptr[i], unused)) return false;
    return true;
}

/* Writing messages */

static void put_text(const char *text) { msgpack_pack_str_with_body(&packer, text, strlen(text)); }

static void put_text_field(const char *key, const char *text) {
    put_text(key);
    put_text(text);
}

static void put_count_field(const char *key, uint64_t count) {
    put_text(key);
    msgpack_pack_uint64(&packer, count);
}

static void begin_message(const char *type, size_t further_fields) {
    msgpack_sbuffer_clear(&outgoing);
    msgpack_pack_map(&packer, 2 + further_fields);
    put_count_field("v", VERSION);
    put_text_field("type", type);
}

/* Never blocks, so that a peer that has gone cannot hold up the other link. */
static void send_to(Link *link) {
    while (zmq_send(link->socket, outgoing.data, outgoing.size, ZMQ_DONTWAIT) < 0)
        if (errno != EINTR) return;
}

static void introduce(Link *link, const char *type) {
    size_t features = sizeof FEATURES / sizeof *FEATURES;
    begin_message(type, 2 + (link == &channel));
    put_text_field("role", "actuator");
    if (link == &channel) put_count_field("token", udp.token);
    put_text("features");
    msgpack_pack_array(&packer, features);
    for (size_t i = 0; i < features; i++) put_text(FEATURES[i]);
    send_to(link);
}

/* Datagrams */

static int64_t microseconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void put_big_endian(unsigned char *place, uint64_t number) {
    for (int i = 0; i < 8; i++) place[i] = number >> (56 - 8 * i);
}

static uint64_t big_endian(const unsigned char *place) {
    uint64_t number = 0;
    for (int i = 0; i < 8; i++) number = number << 8 | place[i];
    return number;
}

/* Of no bytes, it is a probe. */
static void send_datagram(const char *frame, size_t size) {
    static unsigned char datagram[MAX_DATAGRAM_BYTES];
    udp.sent_at = microseconds_now();
    put_big_endian(datagram, udp.session);
    put_big_endian(datagram + 8, udp.sent++);
    put_big_endian(datagram + 16, udp.sent_at);
    put_big_endian(datagram + 24, udp.highest == NONE ? INT64_MAX : llround(udp.least_transit));
    memcpy(datagram + HEADER_BYTES, frame, size);
    send(udp.socket, datagram, HEADER_BYTES + size, MSG_DONTWAIT); /* a failure is a loss */
}

static void probe_if_idle(void) {
    double interval = next == 0 ? 0.05 : fmax(0.25, 2 * rules.dt);
    if (udp.socket != NONE && microseconds_now() - udp.sent_at >= 1e6 * interval)
        send_datagram("", 0);
}

/* The fate of each datagram below the new floor is final, and goes to the plant's record. */
static void raise_floor(int64_t floor, bool is_last) {
    int64_t first = udp.floor > udp.first_recorded ? udp.floor : udp.first_recorded;
    if (first < floor - 100000) first = floor - 100000;
    if (udp.first_recorded != NONE && first < floor) {
        begin_message("traffic", 3 + is_last);
        put_text_field("link", "commands");
        put_count_field("first", first);
        put_text("delays");
        msgpack_pack_array(&packer, floor - first);
        for (int64_t place = first - udp.floor; place < floor - udp.floor; place++)
            msgpack_pack_int64(&packer, place < 2 * WINDOW ? udp.delays[place] : NONE);
        if (is_last) {
            put_text("silence");
            msgpack_pack_double(&packer, (microseconds_now() - udp.heard_at) / 1e6);
        }
        send_to(&plant);
    }
    for (int64_t place = 0, old = floor - udp.floor; place < 2 * WINDOW; place++, old++)
        udp.delays[place] = old < 2 * WINDOW ? udp.delays[old] : NONE;
    udp.floor = floor;
}

/* False for a datagram of another session, or one that is repeated or too old. */
static bool note_arrival(const unsigned char *header, bool has_message) {
    uint64_t counted = big_endian(header + 8);
    if (big_endian(header) != udp.session || counted >= UINT64_C(1) << 53) return false;
    int64_t number = counted, their_least = big_endian(header + 24), now = microseconds_now();
    if (number >= udp.floor + 2 * WINDOW) raise_floor(number - WINDOW, false);
    if (number < udp.floor || udp.delays[number - udp.floor] != NONE) return false;

    double transit = (double)now - (int64_t)big_endian(header + 16);
    double drifted = udp.least_transit + 1e-4 * (now - udp.heard_at);
    udp.least_transit = udp.highest == NONE ? transit : fmin(drifted, transit);
    udp.heard_at = now;
    bool knows_offset = their_least != INT64_MAX;
    double delay = knows_offset ? transit - (udp.least_transit - their_least) / 2 : 0;
    udp.delays[number - udp.floor] = llround(fmin(fmax(delay, 0), 1e15));
    if (has_message && knows_offset && udp.first_recorded == NONE)
        udp.first_recorded = number > udp.highest ? number : udp.highest + 1;
    if (number > udp.highest) udp.highest = number;
    return true;
}

/* Stopping */

static void finish_record(void) {
    if (udp.socket != NONE) raise_floor(udp.highest + 1, true);
}

static void put_counts(Value others) {
    uint32_t size = others ? others->via.map.size : 0;
    put_count_field("late", late);
    put_text("dropped");
    msgpack_pack_map(&packer, size + (field(others, "actuator") ? 0 : 1));
    for (uint32_t i = 0; i < size; i++) {
        msgpack_pack_object(&packer, others->via.map.ptr[i].key);
        if (equals(&others->via.map.ptr[i].key, "actuator")) msgpack_pack_uint64(&packer, dropped);
        else msgpack_pack_object(&packer, others->via.map.ptr[i].val);
    }
    if (!field(others, "actuator")) put_count_field("actuator", dropped);
}

static _Noreturn void send_on_both_links_and_exit(int exit_code) {
    send_to(&channel);
    send_to(&plant);
    zmq_close(channel.socket);
    zmq_close(plant.socket);
    zmq_ctx_term(context); /* waits for the last messages to leave */
    exit(exit_code);
}

static _Noreturn void give_up(const char *status, const char *reason) {
    fprintf(stderr, "%s\n", reason);
    finish_record();
    begin_message("stop", 4);
    put_text_field("status", status);
    put_text_field("reason", reason);
    put_counts(NULL);
    send_on_both_links_and_exit(EXIT_FAILURE);
}

#define FAIL(...)                                     \
    do {                                              \
        char reason[1024];                            \
        snprintf(reason, sizeof reason, __VA_ARGS__); \
        give_up("failed", reason);                    \
    } while (0)

/* Each on_ function returns false for a message that is to be dropped and counted. */
static bool on_stop(Value message) {
    Value status = field(message, "status"), reason = field(message, "reason");
    Value others = field(message, "dropped");
    if (status && !equals(status, "completed") && !equals(status, "failed") &&
        !equals(status, "interrupted")) return false;
    if (reason && !is(reason, MSGPACK_OBJECT_STR)) return false;
    if (others && !is(others, MSGPACK_OBJECT_MAP)) return false;

    bool has_reason = reason && reason->via.str.size > 0;
    bool completed = status ? equals(status, "completed") : !has_reason;
    if (has_reason) fprintf(stderr, "%.*s\n", (int)reason->via.str.size, reason->via.str.ptr);
    else if (!completed) fprintf(stderr, "The run was stopped before its end.\n");

    finish_record();
    begin_message("stop", 3 + has_reason);
    put_text("status");
    if (status) msgpack_pack_object(&packer, *status);
    else put_text(completed ? "completed" : "failed");
    if (has_reason) {
        put_text("reason");
        msgpack_pack_object(&packer, *reason);
    }
    put_counts(others);
    send_on_both_links_and_exit(completed ? EXIT_SUCCESS : EXIT_FAILURE);
}

/* One step */

static void note_step(int64_t step, int64_t origin) { /* of the newest command that it took */
    history = history << 1 | (origin == step);
    memmove(ages + 1, ages, sizeof ages - sizeof *ages);
    ages[0] = origin == NONE ? NONE : step - origin;
}

static void send_ack(int64_t step) {
    bool tells_ages = rules.exact || step - took_late_plan < HISTORY_BITS;
    begin_message("ack", 2 + tells_ages);
    put_count_field("step", step);
    put_count_field("history", history);
    if (tells_ages) {
        int64_t known = step < HISTORY_BITS ? step + 1 : HISTORY_BITS;
        put_text("ages");
        msgpack_pack_array(&packer, known);
        for (int64_t i = 0; i < known; i++) msgpack_pack_int64(&packer, ages[i]);
    }
    if (udp.socket == NONE) send_to(&channel);
    else send_datagram(outgoing.data, outgoing.size);
}

static const char *idle_source(void) {
    if (rules.hold && buffer.origin != NONE) return "hold";
    for (uint32_t i = 0; i < inputs; i++)
        if (buffer.idle[i] != 0) return "rest";
    return "zero";
}

static void clip(const double *u, double *applied) {
    for (uint32_t i = 0; i < inputs; i++)
        applied[i] = fmin(fmax(u[i], rules.u_min[i]), rules.u_max[i]);
}

static double nearest_multiple(uint32_t i, double u) {
    double rounded = rint(u / limiter.resolution[i]) * limiter.resolution[i] + 0.0;
    return fmin(fmax(isfinite(rounded) ? rounded : u, limiter.lowest[i]), limiter.highest[i]);
}

static double within_stride(uint32_t i, double from, double u) {
    return fmin(fmax(u, from - limiter.stride[i]), from + limiter.stride[i]);
}

/* To within a stride of the last step's input, and of the one just before it in this step. */
static void limit(const double *before, double *u) {
    for (uint32_t i = 0; i < inputs; i++) {
        double reached = within_stride(i, limiter.in_force[i], u[i]);
        u[i] = nearest_multiple(i, within_stride(i, before[i], reached));
    }
}

/* The vector that is filed under a step, or NULL. */
static const double *filed(int64_t step) {
    if (step == buffer.u_step) return buffer.u;
    bool has_offset = step < buffer.first_step + buffer.length;
    return has_offset ? buffer.offsets[step - buffer.first_step] : NULL;
}

static void choose_input(int64_t step, double *applied) {
    clip(filed(step) ? filed(step) : buffer.idle, applied);
    if (rules.hold && buffer.origin != NONE) memcpy(buffer.idle, applied, inputs * sizeof *applied);
}

static void put_vector(const double *vector) {
    msgpack_pack_array(&packer, inputs);
    for (uint32_t i = 0; i < inputs; i++) msgpack_pack_double(&packer, vector[i]);
}

static void begin_input(int64_t step, const double *u, bool delivered, size_t further_fields) {
    bool is_new = step == buffer.u_step || step == took_late_plan;
    bool tells_age = filed(step) && (rules.exact || rules.usable_lag > 0);
    begin_message("input", 4 + tells_age + further_fields);
    put_count_field("step", step);
    put_text("u");
    put_vector(u);
    put_text_field("source", !filed(step) ? idle_source() : is_new ? "packet" : "buffer");
    put_text("delivered");
    (delivered ? msgpack_pack_true : msgpack_pack_false)(&packer);
    if (tells_age) put_count_field("age", step - buffer.origin);
}

static void settle(int64_t step, bool delivered) {
    double applied[MAX_INPUTS];
    if (next <= step - HISTORY_BITS) next = step - HISTORY_BITS + 1;
    for (; next <= step; next++) note_step(next, next == took_plan ? buffer.origin : NONE);
    send_ack(step);
    choose_input(step, applied);
    limit(limiter.in_force, applied);
    memcpy(limiter.in_force, applied, inputs * sizeof *applied);
    begin_input(step, applied, delivered, 0);
    send_to(&plant);
}

static void take(int64_t step, Value command) {
    Value offsets = field(command, "offsets"), rest = field(command, "rest");
    took_plan = next;
    buffer.origin = step;
    buffer.u_step = is_true(field(command, "on_arrival")) ? next : step;
    read_vector(field(command, "u"), buffer.u);
    const double *last = buffer.u;
    if (offsets) {
        if (offsets->via.array.size > MAX_OFFSETS)
            FAIL("The actuator holds at most %d offsets. Raise MAX_OFFSETS.", MAX_OFFSETS);
        buffer.first_step = step + 1;
        buffer.length = offsets->via.array.size;
        for (int64_t i = 0; i < buffer.length; i++) {
            read_vector(&offsets->via.array.ptr[i], buffer.offsets[i]);
            last = buffer.offsets[i];
        }
    }
    /* A late plan may have run out on its way. Then its last value is the one to hold. */
    if (rules.hold && step < next) memcpy(buffer.idle, last, sizeof buffer.idle);
    if (!rules.hold && rest) read_vector(rest, buffer.idle);
    int64_t end = buffer.first_step + buffer.length; /* of the offsets */
    if (rules.applies_expired && buffer.u_step < next && end <= next) {
        if (end - 1 > step) memcpy(buffer.u, buffer.offsets[buffer.length - 1], sizeof buffer.u);
        buffer.u_step = next;
    }
}

static bool is_well_formed(Value command) {
    double unused[MAX_INPUTS];
    Value offsets = field(command, "offsets"), rest = field(command, "rest");
    Value on_arrival = field(command, "on_arrival");
    return read_vector(field(command, "u"), unused) && (!offsets || is_array_of_vectors(offsets)) &&
           (!rest || read_vector(rest, unused)) &&
           (!on_arrival || is(on_arrival, MSGPACK_OBJECT_BOOLEAN));
}

static void keep(msgpack_sbuffer *frame, Value command) {
    msgpack_packer keeper;
    msgpack_packer_init(&keeper, frame, msgpack_sbuffer_write);
    msgpack_sbuffer_clear(frame);
    if (msgpack_pack_object(&keeper, *command)) FAIL("The actuator has run out of memory.");
}

static bool was_applied(int64_t step) {
    return step < next && next - step <= HISTORY_BITS && history >> (next - step - 1) & 1;
}

static bool on_late_command(int64_t step, Value command) {
    if (was_applied(step) || step == buffer.origin) return false;
    if (next - step <= rules.usable_lag && step > buffer.origin) {
        take(step, command);
        took_late_plan = next;
    } else {
        late++; /* and not dropped too */
    }
    return true;
}

static bool on_command(int64_t step, Value command) {
    if (rules.realtime && step == next + 1) {
        keep(&early, command);
        return true;
    }
    if (step > next) return false;
    if (step < next) return on_late_command(step, command);
    take(step, command);
    settle(step, true);
    return true;
}

static bool on_empty(int64_t step, Value message) {
    if (step != next) return rules.realtime; /* where the deadline does its work */
    settle(step, is_true(field(message, "open")));
    return true;
}

static bool on_deadline(int64_t step) {
    if (step >= next) settle(step, took_late_plan == next);
    return true; /* a deadline that crossed our input on the wire is no fault */
}

/* Exact timing: the commands of a step are gathered, and played when its input is sent. */

/* Gives the place for the command's frame, or NULL if the command is of no more use. */
static msgpack_sbuffer *gather(int64_t step, double time) {
    if (step <= timed.newest || next - step + (time >= MID_STEP) > rules.usable_lag) return NULL;
    while (timed.count > 0 && timed.arrivals[timed.count - 1].time >= time) timed.count--;
    if (timed.count == MAX_ARRIVALS) timed.count--;
    Arrival *arrival = &timed.arrivals[timed.count++];
    arrival->step = timed.newest = step;
    arrival->time = time;
    if (step < next) took_late_plan = next;
    return &arrival->frame;
}

static void send_timed_ack(void) {
    int64_t counted = timed.deferred;
    for (int i = 0; i < timed.count && timed.arrivals[i].time < MID_STEP; i++)
        counted = timed.arrivals[i].step;
    note_step(next, counted);
    send_ack(next);
    timed.next_ack = next + 1;
}

static struct {
    double times[MAX_ARRIVALS + 2], inputs[MAX_ARRIVALS + 2][MAX_INPUTS];
    int last;
} pieces;

/* The place for the input from that time on. */
static double *piece_from(double time) {
    if (time > pieces.times[pieces.last]) pieces.times[++pieces.last] = time;
    return pieces.inputs[pieces.last];
}

/* Fills in the pieces. Gives the time until which the last value lingers in the next step. */
static double play(void) {
    double lingers_until = 0, start = 0;
    pieces.last = 0;
    if (timed.lingers_until > 0) {
        bool ends_in_u = buffer.u_step >= buffer.first_step + buffer.length - 1;
        const double *last = ends_in_u ? buffer.u : buffer.offsets[buffer.length - 1];
        clip(filed(next) ? filed(next) : last, piece_from(0));
        start = fmin(timed.lingers_until, timed.count > 0 ? timed.arrivals[0].time : 1);
    }
    choose_input(next, piece_from(start));
    for (Arrival *arrival = timed.arrivals; arrival < timed.arrivals + timed.count; arrival++) {
        msgpack_unpacked command;
        msgpack_unpacked_init(&command);
        msgpack_unpack_next(&command, arrival->frame.data, arrival->frame.size, NULL);
        take(arrival->step, &command.data);
        choose_input(next, piece_from(arrival->time));
        if (!rules.hold && (rules.applies_expired || is_true(field(&command.data, "on_arrival"))))
            lingers_until = arrival->time;
        msgpack_unpacked_destroy(&command);
    }
    for (int i = 0; i <= pieces.last; i++)
        limit(i > 0 ? pieces.inputs[i - 1] : limiter.in_force, pieces.inputs[i]);
    return lingers_until;
}

static void send_pieces(bool delivered) {
    size_t further_fields = (pieces.last > 0) + (timed.count > 0) + (timed.untold > 0);
    begin_input(next, pieces.inputs[0], delivered, further_fields);
    if (pieces.last > 0) {
        put_text("changes");
        msgpack_pack_array(&packer, pieces.last);
    }
    for (int i = 1; i <= pieces.last; i++) {
        msgpack_pack_array(&packer, 2);
        msgpack_pack_double(&packer, pieces.times[i]);
        put_vector(pieces.inputs[i]);
    }
    if (timed.count > 0) {
        put_text("arrival");
        msgpack_pack_double(&packer, timed.arrivals[timed.count - 1].time);
    }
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
    send_to(&plant);
}

static void end_step(bool delivered) {
    if (timed.next_ack == next) send_timed_ack();
    timed.lingers_until = play();
    memcpy(limiter.in_force, pieces.inputs[pieces.last], sizeof limiter.in_force);
    send_pieces(delivered);
    bool came_late = timed.count > 0 && timed.arrivals[timed.count - 1].time >= MID_STEP;
    timed.deferred = came_late ? timed.newest : NONE;
    timed.count = 0;
    next++;
}

/* Exact timing in lock step, where each command tells when it came */

static bool on_timed_command(int64_t step, Value command) {
    Value arrival = field(command, "arrival");
    double time = arrival ? number_or_nan(arrival) : 0;
    if (!(time >= 0 && time <= 1) || step > next) return false;
    if (was_applied(step) || step == timed.newest) return false;
    msgpack_sbuffer *frame = gather(step, time);
    if (frame) keep(frame, command);
    if (step == next) end_step(true);
    else if (!frame) late++;
    return true;
}

static bool on_timed_empty(int64_t step, Value message) {
    if (rules.realtime) return true;
    if (step != next) return false;
    end_step(is_true(field(message, "open")));
    return true;
}

/* Exact timing in real time. Times are counted from the plant's last tick. */

static double steps_since_tick(void) {
    if (timed.sample == NONE) return 1;
    return fmin((microseconds_now() - timed.sampled_at) / (1e6 * rules.dt), 1);
}

static double start_of(int64_t step) { return step - timed.sample + rules.phase; }

static Arrival *waiting_for(int64_t step) {
    Arrival *place = &timed.waiting[step % WINDOW];
    return place->frame.size > 0 && place->step == step ? place : NULL;
}

static double ack_time(void) {
    bool has_come = timed.next_ack == timed.newest || waiting_for(timed.next_ack);
    return start_of(timed.next_ack) + (has_come ? 0 : MID_STEP);
}

static void move_to(double now) {
    for (;;) {
        if (timed.next_ack == next && now >= ack_time()) send_timed_ack();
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
    if (step > timed.sample + HISTORY_BITS || step == timed.newest || waiting_for(step))
        return false;
    double now = steps_since_tick();
    move_to(now);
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
    move_to(now);
    return true;
}

static bool on_tick(int64_t sample) {
    static struct Buffer saved;
    if (sample <= timed.sample || sample > timed.sample + MAX_SKIPPED_TICKS) return false;
    timed.sample = sample;
    timed.sampled_at = microseconds_now();
    move_to(0);
    if (next < sample) { /* The plant moves through the part of this step that has passed. */
        saved = buffer;
        play();
        send_pieces(timed.count > 0);
        buffer = saved;
    }
    return true;
}

static bool is_clocked(void) { return rules.exact && rules.realtime; }

static long poll_milliseconds(void) {
    if (!is_clocked() || ack_time() > 1) return POLL_MS;
    return fmin(ceil(1e3 * rules.dt * fmax(ack_time() - steps_since_tick(), 0)), POLL_MS);
}

/* The links */

static bool linked(void) { return channel.welcomed && plant.welcomed; }

static double rounded_down(double value, double resolution) {
    double rounded = floor(value / resolution + 1e-9) * resolution;
    return isfinite(rounded) ? rounded : value;
}

static void read_limiter(Link *link, Value welcome) {
    Value rate_max = field(welcome, "rate_max"), resolution = field(welcome, "resolution");
    double rates[MAX_INPUTS];
    if ((rate_max && !(read_vector(rate_max, rates) && rules.dt > 0)) ||
        (resolution && !read_vector(resolution, limiter.resolution)))
        FAIL("The %s's rate_max or resolution is not a vector, or lacks a dt.", link->role);
    for (uint32_t i = 0; i < inputs; i++) {
        double unit = limiter.resolution[i];
        /* A welcome that gives no rate leaves that of the other neighbour. */
        if (rate_max) limiter.stride[i] = rounded_down(rates[i] * rules.dt, unit);
        else if (limiter.stride[i] == 0) limiter.stride[i] = INFINITY;
        limiter.lowest[i] = fmax(-rounded_down(-rules.u_min[i], unit), rules.u_min[i]);
        limiter.highest[i] = fmin(rounded_down(rules.u_max[i], unit), rules.u_max[i]);
        limiter.in_force[i] = nearest_multiple(i, buffer.idle[i]);
    }
}

static void read_rules(Link *link, Value welcome) {
    Value u_max = field(welcome, "u_max"), u_min = field(welcome, "u_min");
    Value rest = field(welcome, "rest"), usable_lag = field(welcome, "usable_lag");
    inputs = u_max->via.array.size;
    if (inputs > MAX_INPUTS)
        FAIL("The actuator drives at most %d inputs. Raise MAX_INPUTS.", MAX_INPUTS);
    if (!read_vector(u_max, rules.u_max) || (u_min && !read_vector(u_min, rules.u_min)) ||
        (rest && !read_vector(rest, buffer.idle)))
        FAIL("The %s's u_max, u_min or rest is not a vector.", link->role);
    for (uint32_t i = 0; !u_min && i < inputs; i++) rules.u_min[i] = -rules.u_max[i];
    if (is_count(usable_lag)) rules.usable_lag = usable_lag->via.i64;
    if (field(welcome, "dt")) rules.dt = number_or_nan(field(welcome, "dt"));
    if (field(welcome, "phase")) rules.phase = number_or_nan(field(welcome, "phase"));
    rules.exact |= field(welcome, "phase") != NULL;
    rules.hold |= is_true(field(welcome, "hold"));
    rules.applies_expired |= is_true(field(welcome, "applies_expired"));
    rules.realtime |= is_true(field(welcome, "realtime"));
    read_limiter(link, welcome);
}

/* To the UDP port with the number of the channel's TCP port. */
static void open_datagrams(void) {
    char host[256], port[6];
    struct addrinfo *found, hints = {.ai_socktype = SOCK_DGRAM};
    bool parsed = sscanf(channel.address, "tcp://[%255[^]]]:%5s", host, port) == 2 ||
                  sscanf(channel.address, "tcp://%255[^:]:%5s", host, port) == 2;
    hints.ai_family = strchr(channel.address, '[') ? AF_INET6 : AF_INET;
    if (!parsed || getaddrinfo(host, port, &hints, &found))
        FAIL("The actuator found no host to send datagrams to in %s.", channel.address);
    int opened = socket(found->ai_family, SOCK_DGRAM, 0);
    if (opened < 0 || connect(opened, found->ai_addr, found->ai_addrlen))
        FAIL("The actuator cannot send datagrams to %s: %s.", channel.address, strerror(errno));
    freeaddrinfo(found);
    udp.socket = opened;
}

/* A new token is a new process, which numbers its datagrams from 0. */
static void take_offer(Link *link, Value greeting) {
    Value token = field(greeting, "token");
    if (link != &channel || !is_count(token)) return;
    if (udp.socket != NONE && udp.session == (token->via.u64 ^ udp.token)) return;
    finish_record();
    if (udp.socket == NONE) open_datagrams();
    udp.session = token->via.u64 ^ udp.token;
    udp.floor = 0;
    udp.highest = udp.first_recorded = NONE;
    for (int place = 0; place < 2 * WINDOW; place++) udp.delays[place] = NONE;
}

static bool on_welcome(Link *link, Value message) {
    Value role = field(message, "role");
    if (!is(role, MSGPACK_OBJECT_STR)) return false;
    take_offer(link, message);
    if (link->welcomed) return true;
    /* Both neighbours expect an actuator, so neither would refuse swapped addresses. */
    if (!equals(role, link->role))
        FAIL("The actuator expected the %s at %s, but found the %.*s.", link->role, link->address,
             (int)role->via.str.size, role->via.str.ptr);
    if (is(field(message, "u_max"), MSGPACK_OBJECT_ARRAY)) read_rules(link, message);
    link->welcomed = true;
    if (linked() && inputs == 0) FAIL("Neither neighbour told the actuator its u_max.");
    return true;
}

static bool on_refuse(Link *link, Value message) {
    Value why = field(message, "reason");
    if (link->welcomed || !is(why, MSGPACK_OBJECT_STR)) return false;
    FAIL("The %s refused the actuator: %.*s", link->role, (int)why->via.str.size, why->via.str.ptr);
}

static bool on_message(Link *link, Value message) {
    Value version = field(message, "v"), type = field(message, "type");
    if (!is_count(version) || !is(type, MSGPACK_OBJECT_STR)) return false;
    /* A peer of another version refuses in that version. */
    if (equals(type, "refuse")) return on_refuse(link, message);
    if (version->via.u64 != VERSION) return false;
    if (equals(type, "welcome")) return on_welcome(link, message);
    if (equals(type, "stop")) return on_stop(message);
    if (equals(type, "hello")) {
        take_offer(link, message);
        introduce(link, "welcome");
        return true;
    }
    if (equals(type, "traffic") && link == &channel) {
        msgpack_sbuffer_clear(&outgoing);
        msgpack_pack_object(&packer, *message);
        send_to(&plant);
        return true;
    }

    Value step = field(message, "step");
    bool usable = linked() && is_count(step);
    if (equals(type, "command")) {
        if (!usable || link != &channel || !is_well_formed(message)) return false;
        if (is_clocked()) return on_clocked_command(step->via.i64, message);
        return (rules.exact ? on_timed_command : on_command)(step->via.i64, message);
    }
    if (equals(type, "empty")) {
        Value open = field(message, "open");
        if (!usable || link != &channel || (open && !is(open, MSGPACK_OBJECT_BOOLEAN)))
            return false;
        return (rules.exact ? on_timed_empty : on_empty)(step->via.i64, message);
    }
    usable &= link == &plant;
    if (equals(type, "deadline")) return usable && !rules.exact && on_deadline(step->via.i64);
    if (equals(type, "tick")) return usable && is_clocked() && on_tick(step->via.i64);
    bool for_another_role = equals(type, "state") || equals(type, "ack") ||
                            equals(type, "input") || equals(type, "report") ||
                            equals(type, "measurement");
    return !for_another_role; /* an unknown type is ignored, and not counted */
}

static bool on_frame(Link *link, const char *frame, size_t size, bool is_datagram) {
    msgpack_unpacked message;
    msgpack_unpacked_init(&message);
    size_t used = 0;
    /* ZMQ_MAXMSGSIZE would close the connection, where the protocol says to carry on. */
    bool decoded = size <= MAX_FRAME_BYTES &&
                   msgpack_unpack_next(&message, frame, size, &used) == MSGPACK_UNPACK_SUCCESS &&
                   used == size;
    Value type = decoded ? field(&message.data, "type") : NULL;
    bool allowed = !is_datagram || equals(type, "command") || equals(type, "empty");
    bool handled = decoded && allowed && on_message(link, &message.data);
    msgpack_unpacked_destroy(&message);
    return handled;
}

static void receive(Link *link) {
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    size_t frames = 0;
    while (zmq_msg_recv(&frame, link->socket, ZMQ_DONTWAIT) >= 0) {
        frames++;
        if (!zmq_msg_more(&frame)) break;
    }
    if (frames > 1) dropped++;
    if (frames == 1 && !on_frame(link, zmq_msg_data(&frame), zmq_msg_size(&frame), false))
        dropped++;
    zmq_msg_close(&frame);
}

static void receive_datagram(void) {
    static unsigned char datagram[MAX_DATAGRAM_BYTES];
    ssize_t size = recv(udp.socket, datagram, sizeof datagram, MSG_DONTWAIT);
    if (size < 0) return;
    bool has_message = size > HEADER_BYTES;
    bool accepted = size >= HEADER_BYTES && note_arrival(datagram, has_message);
    if (accepted && has_message)
        accepted = on_frame(&channel, (char *)datagram + HEADER_BYTES, size - HEADER_BYTES, true);
    if (!accepted) dropped++;
}

static void serve_one_message(void) {
    /* A link that is welcomed first is left unread until the other one is. */
    zmq_pollitem_t items[] = {
        {.socket = plant.socket, .events = linked() || !plant.welcomed ? ZMQ_POLLIN : 0},
        {.socket = channel.socket, .events = linked() || !channel.welcomed ? ZMQ_POLLIN : 0},
        {.fd = udp.socket, .events = ZMQ_POLLIN},
    };
    if (interrupted) give_up("interrupted", "The actuator was interrupted.");
    probe_if_idle();
    if (is_clocked() && steps_since_tick() >= ack_time()) move_to(steps_since_tick());
    if (zmq_poll(items, linked() && udp.socket != NONE ? 3 : 2, poll_milliseconds()) <= 0) return;

    int64_t step = next;
    if (items[0].revents) receive(&plant);
    else if (items[1].revents) receive(&channel);
    else receive_datagram();
    if (next > step && early.size > 0) {
        on_frame(&channel, early.data, early.size, false);
        msgpack_sbuffer_clear(&early);
    }
}

static double seconds_now(void) { return microseconds_now() / 1e6; }

static void shake_hands(void) {
    double start = seconds_now(), hello_due = start;
    while (!linked()) {
        Link *silent = plant.welcomed ? &channel : &plant;
        if (seconds_now() - start > HANDSHAKE_SECONDS)
            FAIL("The actuator had no welcome from the %s at %s within %d s. Is the run waiting?",
                 silent->role, silent->address, HANDSHAKE_SECONDS);
        if (seconds_now() >= hello_due) {
            if (!channel.welcomed) introduce(&channel, "hello");
            if (!plant.welcomed) introduce(&plant, "hello");
            hello_due = seconds_now() + POLL_MS / 1000.0;
        }
        serve_one_message();
    }
}

static void connect_link(Link *link, const char *address) {
    int linger = LINGER_MS;
    link->address = address;
    link->socket = zmq_socket(context, ZMQ_DEALER);
    if (!link->socket || zmq_setsockopt(link->socket, ZMQ_LINGER, &linger, sizeof linger) ||
        zmq_connect(link->socket, address)) {
        fprintf(stderr, "Cannot connect to the %s at %s: %s.\n", link->role, address,
                zmq_strerror(errno));
        exit(EXIT_FAILURE);
    }
}

static uint64_t random_token(void) {
    uint64_t token;
    FILE *source = fopen("/dev/urandom", "rb");
    if (!source || fread(&token, sizeof token, 1, source) != 1) {
        fprintf(stderr, "Cannot read /dev/urandom.\n");
        exit(EXIT_FAILURE);
    }
    fclose(source);
    return token >> 11; /* a count has 53 bits */
}

static void note_signal(int number) { interrupted = number; }

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "Usage: %s CHANNEL_ADDRESS PLANT_ADDRESS\n", argv[0]);
        return 2;
    }
    signal(SIGINT, note_signal);
    signal(SIGTERM, note_signal);
    msgpack_packer_init(&packer, &outgoing, msgpack_sbuffer_write);
    udp.token = random_token();
    context = zmq_ctx_new();
    connect_link(&channel, argv[1]);
    connect_link(&plant, argv[2]);
    shake_hands();
    for (;;) serve_one_message();
}
