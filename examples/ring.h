/* The transport that actuator.c and controller.c share: ZeroMQ, msgpack, the handshake, datagrams
 * and stopping. It follows docs/reference/wire.md. It has no keys, on either transport.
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
enum { POLL_MS = 250, LINGER_MS = 500, HANDSHAKE_SECONDS = 60 };
enum { HEADER_BYTES = 32, MAX_DATAGRAM_BYTES = 65535, WINDOW = 256, NONE = -1 };

typedef const msgpack_object *Value; /* NULL for a field that is absent */

typedef struct {
    const char *role, *address;
    void *socket;
    bool welcomed;
} Link;

typedef struct {
    const char *role, *upstream, *downstream;
    const char *const *features; /* ending in NULL */
    const char *recorded_link;   /* the name of the datagrams that come from upstream */
    void (*on_welcome)(Link *link, Value welcome);
    /* False for a message that is to be dropped and counted. */
    bool (*on_data)(Link *link, Value type, Value message);
    /* Does what is due before the next message. Gives the milliseconds that it may wait for one. */
    long (*on_turn)(void);
} Node;

static Node node;
static void *context;
static Link up, down, *plant_link;
static msgpack_sbuffer outgoing;
static msgpack_packer packer;
static volatile sig_atomic_t interrupted;
static uint64_t dropped, late;

static struct { /* from a welcome */
    bool realtime, exact;
    double dt, phase;
    bool is_under_way;
} run;

static struct { /* Times are in microseconds. */
    int socket;
    uint64_t token, session, sent;
    int64_t sent_at, heard_at;
    double least_transit;
    int64_t floor, highest, first_recorded; /* numbers of the peer's datagrams */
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

static bool read_vector(Value value, double *vector, uint32_t size) {
    if (!is(value, MSGPACK_OBJECT_ARRAY) || value->via.array.size != size) return false;
    for (uint32_t i = 0; i < size; i++) {
        vector[i] = number_or_nan(&value->via.array.ptr[i]);
        if (!isfinite(vector[i])) return false;
    }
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

static void put_flag_field(const char *key, bool flag) {
    put_text(key);
    (flag ? msgpack_pack_true : msgpack_pack_false)(&packer);
}

static void put_number_field(const char *key, double number) {
    put_text(key);
    msgpack_pack_double(&packer, number);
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
    size_t features = 0;
    while (node.features[features]) features++;
    begin_message(type, 2 + (link == &up));
    put_text_field("role", node.role);
    if (link == &up) put_count_field("token", udp.token);
    put_text("features");
    msgpack_pack_array(&packer, features);
    for (size_t i = 0; i < features; i++) put_text(node.features[i]);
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
    double interval = run.is_under_way ? fmax(0.25, 2 * run.dt) : 0.05;
    if (udp.socket != NONE && microseconds_now() - udp.sent_at >= 1e6 * interval)
        send_datagram("", 0);
}

/* The fate of each datagram below the new floor is final, and goes to the plant's record. */
static void raise_floor(int64_t floor, bool is_last) {
    int64_t first = udp.floor > udp.first_recorded ? udp.floor : udp.first_recorded;
    if (first < floor - 100000) first = floor - 100000;
    if (udp.first_recorded != NONE && first < floor) {
        begin_message("traffic", 3 + is_last);
        put_text_field("link", node.recorded_link);
        put_count_field("first", first);
        put_text("delays");
        msgpack_pack_array(&packer, floor - first);
        for (int64_t place = first - udp.floor; place < floor - udp.floor; place++)
            msgpack_pack_int64(&packer, place < 2 * WINDOW ? udp.delays[place] : NONE);
        if (is_last) put_number_field("silence", (microseconds_now() - udp.heard_at) / 1e6);
        send_to(plant_link);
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
    msgpack_pack_map(&packer, size + (field(others, node.role) ? 0 : 1));
    for (uint32_t i = 0; i < size; i++) {
        msgpack_pack_object(&packer, others->via.map.ptr[i].key);
        if (equals(&others->via.map.ptr[i].key, node.role)) msgpack_pack_uint64(&packer, dropped);
        else msgpack_pack_object(&packer, others->via.map.ptr[i].val);
    }
    if (!field(others, node.role)) put_count_field(node.role, dropped);
}

static _Noreturn void send_on_both_links_and_exit(int exit_code) {
    send_to(&up);
    send_to(&down);
    zmq_close(up.socket);
    zmq_close(down.socket);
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

#define GIVE_UP(status, ...)                          \
    do {                                              \
        char reason[1000];                            \
        snprintf(reason, sizeof reason, __VA_ARGS__); \
        give_up(status, reason);                      \
    } while (0)
#define FAIL(...) GIVE_UP("failed", __VA_ARGS__)

/* Each on_ function returns false for a message that is to be dropped and counted. */
static bool on_stop(Value message) {
    Value status = field(message, "status"), reason = field(message, "reason");
    Value others = field(message, "dropped"), their_late = field(message, "late");
    if (status && !equals(status, "completed") && !equals(status, "failed") &&
        !equals(status, "interrupted")) return false;
    if (reason && !is(reason, MSGPACK_OBJECT_STR)) return false;
    if (others && !is(others, MSGPACK_OBJECT_MAP)) return false;

    bool has_reason = reason && reason->via.str.size > 0;
    bool completed = status ? equals(status, "completed") : !has_reason;
    if (has_reason) fprintf(stderr, "%.*s\n", (int)reason->via.str.size, reason->via.str.ptr);
    else if (!completed) fprintf(stderr, "The run was stopped before its end.\n");

    if (plant_link == &up && is_count(their_late)) late = their_late->via.u64; /* the actuator's */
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

/* The links */

static bool linked(void) { return up.welcomed && down.welcomed; }

/* To the UDP port with the number of the upstream TCP port. */
static void open_datagrams(void) {
    char host[256], port[6];
    struct addrinfo *found, hints = {.ai_socktype = SOCK_DGRAM};
    bool parsed = sscanf(up.address, "tcp://[%255[^]]]:%5s", host, port) == 2 ||
                  sscanf(up.address, "tcp://%255[^:]:%5s", host, port) == 2;
    hints.ai_family = strchr(up.address, '[') ? AF_INET6 : AF_INET;
    if (!parsed || getaddrinfo(host, port, &hints, &found))
        FAIL("The %s found no host to send datagrams to in %s.", node.role, up.address);
    int opened = socket(found->ai_family, SOCK_DGRAM, 0);
    if (opened < 0 || connect(opened, found->ai_addr, found->ai_addrlen))
        FAIL("The %s cannot send datagrams to %s: %s.", node.role, up.address, strerror(errno));
    freeaddrinfo(found);
    udp.socket = opened;
}

/* A new token is a new process, which numbers its datagrams from 0. */
static void take_offer(Link *link, Value greeting) {
    Value token = field(greeting, "token");
    if (link != &up || !is_count(token)) return;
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
    /* Both neighbours expect this role, so neither would refuse swapped addresses. */
    if (!equals(role, link->role))
        FAIL("The %s expected the %s at %s, but found the %.*s.", node.role, link->role,
             link->address, (int)role->via.str.size, role->via.str.ptr);
    if (field(message, "dt")) run.dt = number_or_nan(field(message, "dt"));
    if (field(message, "phase")) run.phase = number_or_nan(field(message, "phase"));
    run.exact |= field(message, "phase") != NULL;
    run.realtime |= is_true(field(message, "realtime"));
    link->welcomed = true;
    node.on_welcome(link, message);
    return true;
}

static bool on_refuse(Link *link, Value message) {
    Value why = field(message, "reason");
    if (link->welcomed || !is(why, MSGPACK_OBJECT_STR)) return false;
    FAIL("The %s refused the %s: %.*s", link->role, node.role, (int)why->via.str.size,
         why->via.str.ptr);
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
    if (equals(type, "traffic") && link != plant_link) {
        msgpack_sbuffer_clear(&outgoing);
        msgpack_pack_object(&packer, *message);
        send_to(plant_link);
        return true;
    }
    static const char *const data[] = {"state", "measurement", "tick",   "command", "empty",
                                       "ack",   "input",       "report", "deadline"};
    bool is_usable = linked() && is_count(field(message, "step"));
    for (size_t i = 0; i < sizeof data / sizeof *data; i++)
        if (equals(type, data[i])) return is_usable && node.on_data(link, type, message);
    return true; /* an unknown type is ignored, and not counted */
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
    bool needs_zmq = equals(type, "hello") || equals(type, "welcome") || equals(type, "refuse") ||
                     equals(type, "traffic");
    bool handled = decoded && !(is_datagram && needs_zmq) && on_message(link, &message.data);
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
        accepted = on_frame(&up, (char *)datagram + HEADER_BYTES, size - HEADER_BYTES, true);
    if (!accepted) dropped++;
}

static void serve_one_message(void) {
    /* A link that is welcomed first is left unread until the other one is. */
    zmq_pollitem_t items[] = {
        {.socket = down.socket, .events = linked() || !down.welcomed ? ZMQ_POLLIN : 0},
        {.socket = up.socket, .events = linked() || !up.welcomed ? ZMQ_POLLIN : 0},
        {.fd = udp.socket, .events = ZMQ_POLLIN},
    };
    if (interrupted) GIVE_UP("interrupted", "The %s was interrupted.", node.role);
    probe_if_idle();
    long patience = linked() ? node.on_turn() : POLL_MS;
    if (zmq_poll(items, linked() && udp.socket != NONE ? 3 : 2, patience) <= 0) return;
    if (items[0].revents) receive(&down);
    else if (items[1].revents) receive(&up);
    else receive_datagram();
}

static double seconds_now(void) { return microseconds_now() / 1e6; }

static void shake_hands(void) {
    double start = seconds_now(), hello_due = start;
    while (!linked()) {
        Link *silent = down.welcomed ? &up : &down;
        if (seconds_now() - start > HANDSHAKE_SECONDS)
            FAIL("The %s had no welcome from the %s at %s within %d s. Is the run waiting?",
                 node.role, silent->role, silent->address, HANDSHAKE_SECONDS);
        if (seconds_now() >= hello_due) {
            if (!up.welcomed) introduce(&up, "hello");
            if (!down.welcomed) introduce(&down, "hello");
            hello_due = seconds_now() + POLL_MS / 1000.0;
        }
        serve_one_message();
    }
}

static void connect_link(Link *link, const char *role, const char *address) {
    int linger = LINGER_MS;
    link->role = role;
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

static _Noreturn void serve(Node served, const char *upstream, const char *downstream) {
    node = served;
    signal(SIGINT, note_signal);
    signal(SIGTERM, note_signal);
    msgpack_packer_init(&packer, &outgoing, msgpack_sbuffer_write);
    udp.token = random_token();
    context = zmq_ctx_new();
    connect_link(&up, node.upstream, upstream);
    connect_link(&down, node.downstream, downstream);
    plant_link = strcmp(up.role, "plant") == 0 ? &up : &down;
    shake_hands();
    for (;;) serve_one_message();
}
