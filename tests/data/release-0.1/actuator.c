/* An actuator for lossyloop, in lock step or real time. It follows docs/protocol.md.
 *
 * Build (on Debian, with libzmq3-dev and libmsgpack-dev):
 *   gcc -O2 examples/actuator.c -o c-actuator -lzmq -lmsgpackc -lm
 * Run, with the two addresses that the first command prints:
 *   lossyloop run --external actuator
 *   ./c-actuator CHANNEL_ADDRESS PLANT_ADDRESS
 */
#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <math.h>
#include <msgpack.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { VERSION = 1, MAX_FRAME_BYTES = 1 << 20, HISTORY_BITS = 32 };
enum { MAX_INPUTS = 50, MAX_OFFSETS = 400 };
enum { POLL_MS = 250, LINGER_MS = 500, HANDSHAKE_SECONDS = 60 };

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

static uint32_t inputs, history;
static double u_max[MAX_INPUTS];
static uint64_t next, dropped, late;
static struct {
    uint64_t first_step, length;
    double offsets[MAX_OFFSETS][MAX_INPUTS];
} buffer;

/* Reading fields */

static bool is(Value value, msgpack_object_type type) { return value && value->type == type; }

static bool is_count(Value value) { return is(value, MSGPACK_OBJECT_POSITIVE_INTEGER); }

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
    begin_message(type, 1);
    put_text_field("role", "actuator");
    send_to(link);
}

/* Stopping */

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

static void settle(uint64_t step, const double *u, const char *source, bool delivered) {
    uint64_t shift = step + 1 - next;
    history = shift < HISTORY_BITS ? history << shift : 0; /* C leaves wider shifts undefined */
    history |= strcmp(source, "packet") == 0;
    next = step + 1;

    begin_message("ack", 2);
    put_count_field("step", step);
    put_count_field("history", history);
    send_to(&channel);

    begin_message("input", 4);
    put_count_field("step", step);
    put_text("u");
    msgpack_pack_array(&packer, inputs);
    for (uint32_t i = 0; i < inputs; i++)
        msgpack_pack_double(&packer, fmin(fmax(u[i], -u_max[i]), u_max[i]));
    put_text_field("source", source);
    put_text("delivered");
    (delivered ? msgpack_pack_true : msgpack_pack_false)(&packer);
    send_to(&plant);
}

static void settle_without_packet(uint64_t step, bool delivered) {
    static const double zeros[MAX_INPUTS];
    if (step >= buffer.first_step && step - buffer.first_step < buffer.length)
        settle(step, buffer.offsets[step - buffer.first_step], "buffer", delivered);
    else settle(step, zeros, "zero", delivered);
}

/* A step that has left the history counts as missed. */
static bool was_missed(uint64_t step) {
    uint64_t age = next - 1 - step;
    return step < next && (age >= HISTORY_BITS || !(history >> age & 1));
}

static bool on_command(uint64_t step, Value message) {
    double u[MAX_INPUTS];
    Value offsets = field(message, "offsets");
    if (!read_vector(field(message, "u"), u)) return false;
    if (offsets && !is_array_of_vectors(offsets)) return false;
    if (was_missed(step)) {
        late++;
        return true; /* counted as late, and not as dropped too */
    }
    if (step != next) return false;
    if (offsets) {
        if (offsets->via.array.size > MAX_OFFSETS)
            FAIL("The actuator holds at most %d offsets. Raise MAX_OFFSETS.", MAX_OFFSETS);
        buffer.first_step = step + 1;
        buffer.length = offsets->via.array.size;
        for (uint64_t i = 0; i < buffer.length; i++)
            read_vector(&offsets->via.array.ptr[i], buffer.offsets[i]);
    }
    settle(step, u, "packet", true);
    return true;
}

static bool on_empty(uint64_t step, Value message) {
    Value open = field(message, "open");
    if (step != next || (open && !is(open, MSGPACK_OBJECT_BOOLEAN))) return false;
    settle_without_packet(step, open && open->via.boolean);
    return true;
}

static bool on_deadline(uint64_t step) {
    if (step >= next) settle_without_packet(step, false);
    return true; /* a deadline that crossed our input on the wire is no fault */
}

/* The links */

static bool linked(void) { return channel.welcomed && plant.welcomed; }

static bool on_welcome(Link *link, Value message) {
    Value role = field(message, "role"), bounds = field(message, "u_max");
    if (!is(role, MSGPACK_OBJECT_STR)) return false;
    if (link->welcomed) return true;
    /* Both neighbours expect an actuator, so neither would refuse swapped addresses. */
    if (!equals(role, link->role))
        FAIL("The actuator expected the %s at %s, but found the %.*s.", link->role, link->address,
             (int)role->via.str.size, role->via.str.ptr);
    if (is(bounds, MSGPACK_OBJECT_ARRAY)) {
        inputs = bounds->via.array.size;
        if (inputs > MAX_INPUTS)
            FAIL("The actuator drives at most %d inputs. Raise MAX_INPUTS.", MAX_INPUTS);
        if (!read_vector(bounds, u_max)) FAIL("The %s's u_max is not a vector.", link->role);
    }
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
        introduce(link, "welcome");
        return true;
    }

    Value step = field(message, "step");
    /* The bound keeps step + 1 from wrapping round. */
    bool usable = linked() && is_count(step) && step->via.u64 < UINT64_MAX;
    if (equals(type, "command"))
        return usable && link == &channel && on_command(step->via.u64, message);
    if (equals(type, "empty"))
        return usable && link == &channel && on_empty(step->via.u64, message);
    if (equals(type, "deadline")) return usable && link == &plant && on_deadline(step->via.u64);
    bool for_another_role = equals(type, "state") || equals(type, "ack") ||
                            equals(type, "input") || equals(type, "report");
    return !for_another_role; /* an unknown type is ignored, and not counted */
}

static void receive(Link *link) {
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    size_t frames = 0;
    while (zmq_msg_recv(&frame, link->socket, ZMQ_DONTWAIT) >= 0) {
        frames++;
        if (!zmq_msg_more(&frame)) break;
    }
    msgpack_unpacked message;
    msgpack_unpacked_init(&message);
    size_t size = zmq_msg_size(&frame), used = 0;
    /* ZMQ_MAXMSGSIZE would close the connection, where the protocol says to carry on. */
    bool decoded = frames == 1 && size <= MAX_FRAME_BYTES &&
                   msgpack_unpack_next(&message, zmq_msg_data(&frame), size, &used) ==
                       MSGPACK_UNPACK_SUCCESS && used == size;
    if (frames > 0 && !(decoded && on_message(link, &message.data))) dropped++;
    msgpack_unpacked_destroy(&message);
    zmq_msg_close(&frame);
}

static void serve_one_message(void) {
    /* A link that is welcomed first is left unread until the other one is. */
    zmq_pollitem_t items[] = {
        {.socket = plant.socket, .events = linked() || !plant.welcomed ? ZMQ_POLLIN : 0},
        {.socket = channel.socket, .events = linked() || !channel.welcomed ? ZMQ_POLLIN : 0},
    };
    if (interrupted) give_up("interrupted", "The actuator was interrupted.");
    if (zmq_poll(items, 2, POLL_MS) > 0) receive(items[0].revents ? &plant : &channel);
}

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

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

static void note_signal(int number) { interrupted = number; }

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "Usage: %s CHANNEL_ADDRESS PLANT_ADDRESS\n", argv[0]);
        return 2;
    }
    signal(SIGINT, note_signal);
    signal(SIGTERM, note_signal);
    msgpack_packer_init(&packer, &outgoing, msgpack_sbuffer_write);
    context = zmq_ctx_new();
    connect_link(&channel, argv[1]);
    connect_link(&plant, argv[2]);
    shake_hands();
    for (;;) serve_one_message();
}
