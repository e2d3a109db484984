/* Replays a run of the Python loop on the controller and the actuators, and compares their answers.
 *
 * It needs no more than printf, so it runs on the board too. It returns 0 if they agree.
 *
 * No plant answers the commands here. A controller that is unstable on its own, as many are, would
 * thus blow its rounding up. So once it has been compared, it is told what Python sent.
 */
#include "lossyloop.h"

#include <stdio.h>
#include <string.h>

/* The events of each step come in this order. `link` is the sensor or the actuator. */
enum {
    SAMPLE,   /* the sample of `step` reaches the controller */
    DECISION, /* the controller takes the step */
    COMMAND,  /* with `number` offsets. The values are those of an ll_plan, and then the rest */
    SILENCE,  /* in its place */
    MEMORY,   /* now and then: a law's state, or the level of each threshold */
    ARRIVAL,  /* the command of event `number` reaches its actuator. The value is the time */
    INPUT,    /* as the step ends. `number` is the age that the step's ACK tells of */
    ACK       /* that of `step` reaches the controller */
};

typedef struct {
    uint8_t type, link;
    uint16_t step;
    int32_t number, first_value;
} vector_event;

#include "vectors.h"

#define EVENTS (sizeof vector_events / sizeof *vector_events)
#define FIRST_STEP (UINT32_MAX - VECTOR_STEPS / 2) /* so that the step count wraps on the way */
#define MOST_CLOSE_CALLS (VECTOR_STEPS * LL_ACTUATORS / 50) /* where rounding may tip a trigger */
#define MOST_REPORTS 10

static ll_actuator actuators[LL_ACTUATORS];
static ll_command command;
static long faults;
static ll_real worst; /* error, as a share of its tolerance */

static uint32_t step_of(const vector_event *event) { return FIRST_STEP + event->step; }

static const ll_real *values_of(const vector_event *event) {
    return vector_values + event->first_value;
}

static void require(bool holds, const vector_event *event, const char *what) {
    if (!holds && faults++ < MOST_REPORTS)
        printf("step %d, link %d: %s differs from Python's\n", event->step, event->link, what);
}

static ll_real error_of(int actuator, int k, ll_real value, ll_real recorded) {
    ll_real error = value > recorded ? value - recorded : recorded - value;
    return error == 0 ? 0 : error / vector_tolerances[actuator][k];
}

/* One row of an actuator's own inputs. */
static void compare(const vector_event *event, const ll_real *row, const ll_real *recorded,
                    const char *what) {
    for (int k = 0; k < ll_actuators[event->link].inputs; k++) {
        ll_real error = error_of(event->link, k, row[k], recorded[k]);
        require(ll_are_finite(&error, 1) && error <= 1, event, what);
        if (error > worst) worst = error;
    }
}

static const ll_real *row_of(const vector_event *event, int place) {
    return values_of(event) + place * ll_actuators[event->link].inputs;
}

/* The actuators */

static void read_command(const vector_event *event) {
    size_t row_size = (size_t)ll_actuators[event->link].inputs * sizeof(ll_real);
    memset(&command, 0, sizeof command);
    command.step = step_of(event);
    command.actuator = event->link;
    command.offsets = event->number;
    command.has_rest = vector_has_rest[event->link];
    command.on_arrival = vector_on_arrival[event->link];
    for (int place = 0; place < LL_PLAN_LENGTH; place++)
        memcpy(command.values[place], row_of(event, place), row_size);
    memcpy(command.rest, row_of(event, LL_PLAN_LENGTH + 1), row_size);
}

static void begin_actuators(const vector_event *event) {
    ll_real u[LL_ACTUATOR_INPUTS];
    for (int i = 0; i < LL_ACTUATORS; i++) ll_actuator_step(&actuators[i], step_of(event), u, NULL);
}

static void deliver(const vector_event *event) {
    ll_actuator *a = &actuators[event->link];
    ll_real u[LL_ACTUATOR_INPUTS], time = *values_of(event);
    read_command(&vector_events[event->number]);
    if (LL_EXACT_TIMING) {
        ll_actuator_update(a, time, u);
        ll_actuator_receive_at(a, &command, time, u);
    } else {
        ll_actuator_receive(a, &command);
    }
}

static void check_input(const vector_event *event) {
    ll_actuator *a = &actuators[event->link];
    ll_real u[LL_ACTUATOR_INPUTS];
    ll_ack ack;
    if (LL_EXACT_TIMING)
        ll_actuator_update(a, 1, u);
    else
        ll_actuator_step(a, step_of(event), u, NULL);
    ll_actuator_ack(a, &ack);
    compare(event, a->input, values_of(event), "the actuator's input");
    require(ack.step == step_of(event) && ack.ages[0] == event->number, event, "the ACK");
}

/* The controller */

#if LL_HAS_CONTROLLER

static ll_controller controller;
static long close_calls;

#if LL_KEEPS_HISTORY
static bool is_close(int actuator, const ll_real *inputs, const ll_real *others) {
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++) {
        int i = LL_INPUT_OF(actuator, k);
        if (!(error_of(actuator, k, inputs[i], others[i]) <= 1)) return false;
    }
    return true;
}
#endif

/* Whether the packet is worth nothing but for rounding, which then decides if it is sent. */
static bool changes_nothing(int actuator) {
#if LL_BY_PRIORITY
    ll_real without[LL_INPUTS];
    ll_history_expect(&controller.history, actuator, (int)ll_priority_ages[actuator], 1, without);
    if (is_close(actuator, controller.plan.values[LL_LEAD], without)) return true;
#endif
#if LL_KEEPS_HISTORY
    for (int place = 0; place <= LL_PLAN_LENGTH; place++) {
        const ll_real *stored = ll_history_known(&controller.history, actuator, place);
        if (!is_close(actuator, controller.plan.values[place], stored)) return false;
    }
#endif
    (void)actuator;
    return LL_KEEPS_HISTORY;
}

static void adopt_command(const vector_event *event) {
#if LL_KEEPS_HISTORY
    ll_plan *plan = &controller.history.plans[controller.history.plan_head];
    plan->is_sent[event->link] = event->type == COMMAND;
    for (int place = 0; event->type == COMMAND && place <= LL_PLAN_LENGTH; place++)
        for (int k = 0; k < ll_actuators[event->link].inputs; k++)
            plan->values[place][ll_links[event->link].inputs[k]] = row_of(event, place)[k];
#endif
    (void)event;
}

static void check_command(const vector_event *event) {
    bool is_sent = ll_controller_command(&controller, event->link, &command);
    if (is_sent != (event->type == COMMAND) && !changes_nothing(event->link))
        require(++close_calls <= MOST_CLOSE_CALLS, event, "the choice to send");
    if (is_sent && event->type == COMMAND) {
        bool is_alike = command.step == step_of(event) && command.offsets == event->number &&
                        command.has_rest == vector_has_rest[event->link] &&
                        command.on_arrival == vector_on_arrival[event->link];
        require(is_alike, event, "the command's header");
        for (int place = 0; place == 0 || place <= command.offsets; place++)
            compare(event, command.values[place], row_of(event, place), "the command");
        if (command.has_rest)
            compare(event, command.rest, row_of(event, LL_PLAN_LENGTH + 1), "the resting input");
    }
    adopt_command(event);
}

static void adopt_memory(const vector_event *event) {
#if LL_LAW
    memcpy(controller.law.memory, values_of(event), LL_LAW_STATES * sizeof(ll_real));
#else
    for (int i = 0; i < LL_ACTUATORS; i++) controller.senders[i].level = values_of(event)[i];
#endif
}

/* An ACK holds the ages of the inputs before it. */
static void acknowledge(const vector_event *event) {
    ll_ack ack;
    ack.step = step_of(event);
    ack.actuator = event->link;
    for (int back = 0; back < LL_ACK_WINDOW; back++) ack.ages[back] = LL_NONE;
    for (const vector_event *input = event; input > vector_events; input--) {
        int back = event->step - input->step;
        if (input->type != INPUT || input->link != event->link || back < 0) continue;
        if (back >= LL_ACK_WINDOW) break;
        ack.ages[back] = input->number;
    }
    ll_controller_ack(&controller, &ack);
}

static void play_controller(const vector_event *event) {
    if (event == vector_events) ll_controller_init(&controller);
    if (event->type == SAMPLE)
        ll_controller_measure_from(&controller, event->link, step_of(event), values_of(event));
    if (event->type == DECISION) ll_controller_decide(&controller, step_of(event));
    if (event->type == COMMAND || event->type == SILENCE) check_command(event);
    if (event->type == MEMORY) adopt_memory(event);
    if (event->type == ACK) acknowledge(event);
}

#endif

int main(void) {
    for (int32_t i = 0; i < LL_ACTUATORS; i++) ll_actuator_init_as(&actuators[i], i);
    for (const vector_event *event = vector_events; event < vector_events + EVENTS; event++) {
#if LL_HAS_CONTROLLER
        play_controller(event);
#endif
        if (event->type == DECISION && LL_EXACT_TIMING) begin_actuators(event);
        if (event->type == ARRIVAL) deliver(event);
        if (event->type == INPUT) check_input(event);
    }
    if (faults) {
        printf("FAILED: %ld faults in %d steps.\n", faults, VECTOR_STEPS);
        return 1;
    }
    int percent = (int)(100 * worst) + 1;
    printf("Passed: %d steps. The largest error is under %d%% of what is allowed.\n", VECTOR_STEPS,
           percent);
    return 0;
}
