/* Runs either end of the loop over UDP, on a POSIX system.
 *
 *   udp controller 5001 localhost 5002 &
 *   udp actuator 5002 localhost 5001
 *
 * The actuator's end also samples the sensors. The design's model stands in for the machine: put
 * your own in read_sensor and write_inputs. Both ends count steps by the time of day, so two hosts
 * need clocks that agree to well within a step. Nothing is encrypted or authenticated.
 */
#define _POSIX_C_SOURCE 200809L

#include "lossyloop.h"

#include <math.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <time.h>
#ifdef __linux__
#include <sys/prctl.h>
#endif

#include "model.h"

/* Times are in steps since `origin`. Without exact timing the design takes no time to answer a
 * sample. So each end acts as soon as its packet comes, and waits only so long for it.
 */
#define MEASUREMENT_WAIT 0.25
#define COMMAND_WAIT 0.5

static int peer;
static int64_t period, origin; /* in nanoseconds; in steps since 1970 */
static uint8_t bytes[LL_COMMAND_BYTES + LL_ACK_BYTES + LL_MEASUREMENT_BYTES];

static int64_t nanoseconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static double time_now(void) { return (double)(nanoseconds_now() - origin * period) / period; }

static uint32_t step_at(double time) { return (uint32_t)(origin + (int64_t)floor(time)); }

static bool samples_in(int32_t sensor, uint32_t step) {
    return step % (uint32_t)ll_sensors[sensor].period == (uint32_t)ll_sensors[sensor].phase;
}

static void transmit(size_t size) {
    if (size > 0) send(peer, bytes, size, 0); /* a failure is a loss */
}

/* Gives the size of a packet, or 0 if none is in by that time. */
static size_t receive_until(double time) {
    for (;;) {
        double left = fmax(time - time_now(), 0) * period;
        struct timespec wait = {(time_t)(left / 1e9), (long)fmod(left, 1e9)};
        fd_set readable;
        FD_ZERO(&readable);
        FD_SET(peer, &readable);
        bool has_packet = pselect(peer + 1, &readable, NULL, NULL, &wait, NULL) > 0;
        ssize_t size = has_packet ? recv(peer, bytes, sizeof bytes, 0) : 0;
        if (size > 0) return (size_t)size;
        if (time_now() >= time) return 0;
    }
}

/* The machine. This one applies each input's mean over the step, and has uniform noise. */

static struct {
    double x[LL_STATES];
    double u[LL_INPUTS], since[LL_INPUTS], mean_u[LL_INPUTS];
} plant;

static double product(const ll_real *row, const double *vector, int size) {
    double sum = 0;
    for (int i = 0; i < size; i++) sum += row[i] * vector[i];
    return sum;
}

static void set_input(int32_t i, double u, double time) {
    plant.mean_u[i] += plant.u[i] * (time - plant.since[i]);
    plant.u[i] = u;
    plant.since[i] = time;
}

static void move_plant(double time) {
    double x[LL_STATES], noise[LL_STATES];
    for (int i = 0; i < LL_INPUTS; i++) set_input(i, plant.u[i], time);
    for (int i = 0; i < LL_STATES; i++) noise[i] = sqrt(12) * (rand() / (double)RAND_MAX - 0.5);
    for (int i = 0; i < LL_STATES; i++)
        x[i] = model_offset[i] + product(model_A[i], plant.x, LL_STATES) +
               product(model_B[i], plant.mean_u, LL_INPUTS) +
               product(model_noise[i], noise, LL_STATES);
    memcpy(plant.x, x, sizeof x);
    memset(plant.mean_u, 0, sizeof plant.mean_u);
}

static void read_sensor(int32_t sensor, ll_real *y) {
    for (int32_t i = 0; i < ll_sensors[sensor].outputs; i++)
        y[i] = (ll_real)product(model_C[sensor][i], plant.x, LL_STATES);
}

static void write_inputs(int32_t actuator, const ll_real *u, double time) {
    for (int32_t i = 0; i < ll_actuators[actuator].inputs; i++)
        set_input(model_inputs[actuator][i], u[i], time);
}

/* The actuator's end */

typedef struct {
    ll_actuator actuator;
    int64_t next; /* the step that is to begin */
    bool owes_ack;
} Drive;

static Drive drives[LL_ACTUATORS];
static ll_measurement measurements[LL_SENSORS];

static double start_of(int64_t step) { return (double)step + LL_PHASE; }

static double begin_time(const Drive *drive) {
    return start_of(drive->next) + (LL_EXACT_TIMING ? 0 : COMMAND_WAIT);
}

static double ack_time(const Drive *drive) {
    return drive->owes_ack ? start_of(drive->next - 1) + 0.5 : INFINITY;
}

static double expiry_time(const Drive *drive) {
    ll_real expiry = drive->actuator.expires_at;
    return expiry > 0 ? start_of(drive->next - 1) + expiry : INFINITY;
}

static double due_time(const Drive *drive) {
    return fmin(begin_time(drive), fmin(ack_time(drive), expiry_time(drive)));
}

static void acknowledge(Drive *drive) {
    ll_ack ack;
    ll_actuator_ack(&drive->actuator, &ack);
    transmit(ll_pack_ack(&ack, bytes, sizeof bytes));
    drive->owes_ack = false;
}

static void begin_step(Drive *drive) {
    ll_real u[LL_ACTUATOR_INPUTS];
    ll_actuator_step(&drive->actuator, step_at((double)drive->next), u, NULL);
    write_inputs(drive->actuator.number, u, start_of(drive->next++));
    drive->owes_ack = true;
    if (!LL_EXACT_TIMING || drive->actuator.command_age == 0) acknowledge(drive);
}

static void on_due(Drive *drive, double time) {
    ll_real u[LL_ACTUATOR_INPUTS];
    if (time >= ack_time(drive)) acknowledge(drive);
    else if (time < expiry_time(drive)) begin_step(drive);
    else if (ll_actuator_update(&drive->actuator, 1, u))
        write_inputs(drive->actuator.number, u, time);
}

static void on_command(const ll_command *command, double time) {
    Drive *drive = &drives[command->actuator];
    ll_real u[LL_ACTUATOR_INPUTS], within_step = (ll_real)(time - start_of(drive->next - 1));
    if (!LL_EXACT_TIMING) {
        ll_actuator_receive(&drive->actuator, command);
        if (command->step == step_at((double)drive->next) && time > drive->next) begin_step(drive);
    } else if (ll_actuator_receive_at(&drive->actuator, command, within_step, u)) {
        write_inputs(command->actuator, u, time);
        if (drive->owes_ack && drive->actuator.command_age == 0) acknowledge(drive);
    }
}

static void sample(uint32_t step) {
    for (int32_t sensor = 0; sensor < LL_SENSORS; sensor++) {
        ll_real y[LL_SENSOR_OUTPUTS];
        if (!samples_in(sensor, step)) continue;
        read_sensor(sensor, y);
        ll_measurement_add(&measurements[sensor], step, y);
        transmit(ll_pack_measurement(&measurements[sensor], bytes, sizeof bytes));
    }
}

static void run_actuator(long steps) {
    long next_sample = 0, commands = 0, prompt = 0;
    for (int i = 0; i < LL_STATES; i++) plant.x[i] = model_x0[i];
    for (int32_t i = 0; i < LL_SENSORS; i++) ll_measurement_init(&measurements[i], i);
    for (int32_t i = 0; i < LL_ACTUATORS; i++) {
        ll_actuator_init_as(&drives[i].actuator, i);
        write_inputs(i, drives[i].actuator.input, 0);
    }
    while (next_sample <= steps) {
        Drive *soonest = drives;
        for (Drive *drive = drives; drive < drives + LL_ACTUATORS; drive++)
            if (due_time(drive) < due_time(soonest)) soonest = drive;
        double due = fmin((double)next_sample, due_time(soonest));
        size_t size = receive_until(due);
        ll_command command;
        if (size > 0) {
            double now = time_now();
            if (!ll_unpack_command(&command, bytes, size, step_at(now))) continue;
            commands++;
            prompt += command.step == step_at(now);
            on_command(&command, fmin(now, due));
        } else if (due < next_sample) {
            on_due(soonest, due);
        } else {
            if (next_sample > 0) move_plant(due);
            if (next_sample++ < steps) sample(step_at(due));
        }
    }
    printf("%ld steps, %ld commands, %ld of them within their step.\nx =", steps, commands, prompt);
    for (int i = 0; i < LL_STATES; i++) printf(" %g", plant.x[i]);
    printf("\n");
}

/* The controller's end */

#if LL_HAS_CONTROLLER
static ll_controller controller;
static int64_t next_decision, newest_sample[LL_SENSORS];

static void decide(void) {
    ll_command command;
    ll_controller_decide(&controller, step_at((double)next_decision++));
    for (int32_t i = 0; i < LL_ACTUATORS; i++)
        if (ll_controller_command(&controller, i, &command))
            transmit(ll_pack_command(&command, bytes, sizeof bytes));
}

static void on_packet(size_t size) {
    double now = floor(time_now());
    ll_ack ack;
    ll_measurement measurement;
    if (ll_unpack_ack(&ack, bytes, size, step_at(now))) ll_controller_ack(&controller, &ack);
    if (!ll_unpack_measurement(&measurement, bytes, size, step_at(now))) return;
    int64_t step = (int64_t)now + ll_steps_between(step_at(now), measurement.step);
    if (step > newest_sample[measurement.sensor]) newest_sample[measurement.sensor] = step;
#if LL_ACTS_ON_MEASUREMENT
    if (measurement.sensor == LL_TRIGGER && step >= next_decision) {
        ll_controller_catch_up(&controller, measurement.step);
        next_decision = step;
    }
#endif
    ll_controller_receive(&controller, &measurement);
}

static double decision_time(void) {
#if LL_ACTS_ON_MEASUREMENT
    return newest_sample[LL_TRIGGER] == next_decision ? -INFINITY : INFINITY;
#else
    for (int32_t i = 0; i < LL_SENSORS; i++)
        if (samples_in(i, step_at((double)next_decision)) && newest_sample[i] < next_decision)
            return (double)next_decision + MEASUREMENT_WAIT;
    return (double)next_decision;
#endif
}

/* It starts with the first packet. */
static void run_controller(long steps) {
    size_t size;
    while ((size = receive_until(time_now() + 1)) == 0) continue;
    origin = nanoseconds_now() / period;
    ll_controller_init(&controller);
    for (int32_t i = 0; i < LL_SENSORS; i++) newest_sample[i] = INT64_MIN;
    for (; time_now() < steps; size = receive_until(fmin(decision_time(), (double)steps))) {
        if (size > 0) on_packet(size);
        if (time_now() >= decision_time()) decide();
    }
}
#endif

static bool open_socket(const char *port, const char *host, const char *peer_port) {
    struct addrinfo hints, *theirs, *ours;
    memset(&hints, 0, sizeof hints);
    hints.ai_socktype = SOCK_DGRAM;
    if (getaddrinfo(host, peer_port, &hints, &theirs)) return false;
    hints.ai_family = theirs->ai_family;
    hints.ai_flags = AI_PASSIVE;
    if (getaddrinfo(NULL, port, &hints, &ours)) return false;
    peer = socket(theirs->ai_family, SOCK_DGRAM, 0);
    bool is_open = peer >= 0 && bind(peer, ours->ai_addr, ours->ai_addrlen) == 0 &&
                   connect(peer, theirs->ai_addr, theirs->ai_addrlen) == 0;
    freeaddrinfo(theirs);
    freeaddrinfo(ours);
    return is_open;
}

int main(int argc, char **argv) {
    long steps = argc > 5 ? atol(argv[5]) : 500;
    double dt = argc > 6 ? atof(argv[6]) : LL_DT > 0 ? LL_DT : 0.01;
    bool is_controller = LL_HAS_CONTROLLER && argc > 1 && strcmp(argv[1], "controller") == 0;
    bool is_actuator = argc > 1 && strcmp(argv[1], "actuator") == 0;
    if (argc < 5 || !(is_controller || is_actuator) || steps < 1 || !(dt >= 1e-6 && dt < 1e6)) {
        fprintf(stderr, "Usage: %s %sactuator PORT PEER_HOST PEER_PORT [STEPS [SECONDS_A_STEP]]\n",
                argv[0], LL_HAS_CONTROLLER ? "controller|" : "");
        return 2;
    }
    if (!open_socket(argv[2], argv[3], argv[4])) {
        fprintf(stderr, "Cannot send from the UDP port %s to %s, port %s.\n", argv[2], argv[3],
                argv[4]);
        return 1;
    }
#ifdef __linux__
    prctl(PR_SET_TIMERSLACK, 1UL); /* or each wait may last 50 microseconds longer */
#endif
    period = llround(dt * 1e9);
    origin = nanoseconds_now() / period + 2;
    if (is_actuator) run_actuator(steps);
#if LL_HAS_CONTROLLER
    else run_controller(steps);
#endif
    return 0;
}
