/* The buffer, the rate limit and the quantiser.
 *
 * The state holds ages and not step numbers. An age stops at LONG_AGO, so no silence, however
 * long, brings an old plan round again when the count wraps.
 */
#ifndef LOSSYLOOP_H /* a program with sizes of its own may include this file */
#include "lossyloop.h"
#endif

#include <math.h>
#include <string.h>

#define LONG_AGO (INT32_C(1) << 30)
#define MID_STEP ((ll_real)0.5) /* a command that comes from then on counts for the next ACK */

/* The limiter */

static ll_real clip(ll_real value, ll_real least, ll_real most) {
    return value > most ? most : value >= least ? value : least;
}

static ll_real within_stride(ll_real stride, ll_real from, ll_real wanted) {
    ll_real reached = clip(wanted, from - stride, from + stride);
#if !LL_DOUBLE
    /* A small stride added to a large input may have been rounded up by much of itself. */
    if (fabsf(reached - from) >= stride) reached = nextafterf(reached, from);
#endif
    return reached;
}

static ll_real nearest_multiple(const ll_actuator_rules *rules, int32_t i, ll_real value) {
    ll_real unit = rules->resolution[i];
    value = clip(value, rules->lowest[i], rules->highest[i]);
    if (unit > 0) {
        ll_real rounded = LL_MATH(rint)(value / unit) * unit + 0; /* + 0 makes -0 into 0 */
        if (ll_are_finite(&rounded, 1)) value = rounded;
    }
    return clip(value, rules->lowest[i], rules->highest[i]);
}

ll_real ll_limit(const ll_actuator_rules *rules, int32_t i, ll_real in_force, ll_real wanted) {
    return nearest_multiple(rules, i, within_stride(rules->stride[i], in_force, wanted));
}

/* The buffer */

static void copy_inputs(const ll_actuator *a, ll_real *to, const ll_real *from) {
    memcpy(to, from, (size_t)a->rules.inputs * sizeof *to);
}

static int32_t at_most(int32_t value, int32_t most) { return value < most ? value : most; }

static int32_t aged(int32_t age, uint32_t steps) {
    return steps >= (uint32_t)(LONG_AGO - age) ? LONG_AGO : age + (int32_t)steps;
}

static bool is_idle(const ll_actuator *a) {
    return a->plan_age > a->last_place && !a->plays_expired;
}

static bool is_well_formed(const ll_actuator *a, const ll_command *command) {
    if (command->actuator != a->number) return false;
    if (command->offsets < LL_NONE || command->offsets >= LL_PLAN_LENGTH) return false;
    for (int32_t place = 0; place == 0 || place <= command->offsets; place++)
        if (!ll_are_finite(command->values[place], a->rules.inputs)) return false;
    if (!command->has_rest) return true;
    return !a->rules.refuses_rest && ll_are_finite(command->rest, a->rules.inputs);
}

bool ll_actuator_can_use(const ll_actuator *a, uint32_t step, ll_real time) {
    int32_t lag = ll_steps_between(step, a->step);
    bool is_new = a->command_age == LL_NONE || lag < a->command_age;
    return is_new && lag >= 0 && lag < LONG_AGO && lag + (time >= MID_STEP) <= a->rules.usable_lag;
}

/* Values are filed under their own steps, so none is played early. */
static void store(ll_actuator *a, const ll_command *command, int32_t lag) {
    int32_t place = a->plan_age - lag, last = command->offsets > 0 ? command->offsets : 0;
    if (command->offsets == LL_NONE && place >= 0 && place <= a->last_place) {
        copy_inputs(a, a->plan[place], command->values[0]);
    } else {
        memcpy(a->plan, command->values, (size_t)(last + 1) * sizeof *a->plan);
        a->plan_age = lag;
        a->last_place = last;
    }
    if (command->has_rest && !a->rules.holds) copy_inputs(a, a->idle, command->rest);
    if (lag > 0 && a->rules.holds) copy_inputs(a, a->idle, command->values[last]);
    if (lag > 0 && command->on_arrival)
        copy_inputs(a, a->plan[at_most(a->plan_age, a->last_place)], command->values[0]);
}

static bool take(ll_actuator *a, const ll_command *command, ll_real time) {
    if (!ll_actuator_can_use(a, command->step, time)) return false;
    int32_t lag = ll_steps_between(command->step, a->step);
    store(a, command, lag);
    a->command_age = lag;
    a->took_command = true;
    a->plays_expired = command->on_arrival || a->rules.applies_expired;
    a->expires_at = 0;
    a->next_expires_at = a->plays_expired && !a->rules.holds ? time : 0;
    a->took_after_ack = time >= MID_STEP;
    if (!a->took_after_ack) a->ages[0] = lag;
    return true;
}

/* Of two early commands the sooner is kept, so a false step number cannot shut out true ones. */
static bool offer(ll_actuator *a, const ll_command *command, ll_real time) {
    if (!is_well_formed(a, command)) return false;
    int32_t ahead = ll_steps_between(a->step, command->step);
    if (a->is_timed && ahead <= 0) return take(a, command, time);
    bool is_sooner = !a->has_early || ll_steps_between(command->step, a->early.step) > 0;
    if (!a->is_timed || (is_sooner && ahead <= LL_ACK_WINDOW)) {
        a->early = *command;
        a->has_early = true;
    }
    return false;
}

/* The steps */

/* A step back, as when the clock is reset, is a long way forward. */
static void move_to(ll_actuator *a, uint32_t step) {
    uint32_t steps = step - a->step;
    if (steps == 0) return;
    for (uint32_t i = LL_ACK_WINDOW; i-- > 0;)
        a->ages[i] = i >= steps ? a->ages[i - steps] : LL_NONE;
    if (a->took_after_ack && steps <= LL_ACK_WINDOW) a->ages[steps - 1] = a->command_age + 1;
    if (a->command_age != LL_NONE) a->command_age = aged(a->command_age, steps);
    a->plan_age = aged(a->plan_age, steps);
    a->expires_at = steps == 1 ? a->next_expires_at : 0;
    a->plays_expired = a->expires_at > 0;
    a->next_expires_at = a->changed_at = 0;
    a->has_begun = a->took_command = a->took_after_ack = false;
    copy_inputs(a, a->before_step, a->input);
    copy_inputs(a, a->before_change, a->input);
    a->step = step;
}

static void take_early(ll_actuator *a) {
    int32_t ahead = ll_steps_between(a->step, a->early.step);
    if (a->has_early && ahead <= 0) take(a, &a->early, 0);
    if (ahead <= 0 || ahead > LL_ACK_WINDOW) a->has_early = false;
}

/* The input is within a stride both of the last step's, and of the one before it in this step. */
static void apply(ll_actuator *a, ll_real time, ll_real *u) {
    const ll_real *wanted = is_idle(a) ? a->idle : a->plan[at_most(a->plan_age, a->last_place)];
    if (a->rules.holds && !is_idle(a)) copy_inputs(a, a->idle, wanted);
    if (time > a->changed_at) { /* one that is replaced in the same moment was never applied */
        copy_inputs(a, a->before_change, a->input);
        a->changed_at = time;
    }
    for (int32_t i = 0; i < a->rules.inputs; i++) {
        ll_real reached = within_stride(a->rules.stride[i], a->before_step[i], wanted[i]);
        u[i] = a->input[i] = ll_limit(&a->rules, i, a->before_change[i], reached);
    }
}

void ll_actuator_init_with(ll_actuator *a, const ll_actuator_rules *rules) {
    memset(a, 0, sizeof *a);
    a->rules = *rules;
    a->last_place = a->command_age = LL_NONE;
    for (int32_t i = 0; i < LL_ACK_WINDOW; i++) a->ages[i] = LL_NONE;
    for (int32_t i = 0; i < rules->inputs; i++) {
        a->idle[i] = rules->rest[i];
        a->input[i] = nearest_multiple(rules, i, rules->rest[i]);
        a->before_step[i] = a->before_change[i] = a->input[i];
    }
}

#ifdef LL_ACTUATORS
bool ll_actuator_init_as(ll_actuator *a, int32_t number) {
    if (number < 0 || number >= LL_ACTUATORS) return false;
    ll_actuator_init_with(a, &ll_actuators[number]);
    a->number = number;
    return true;
}

void ll_actuator_init(ll_actuator *a) { ll_actuator_init_as(a, 0); }
#endif

void ll_actuator_receive(ll_actuator *a, const ll_command *command) {
    if (a->has_begun) {
        move_to(a, a->step + 1);
        take_early(a);
    }
    offer(a, command, 0);
}

void ll_actuator_step(ll_actuator *a, uint32_t step, ll_real *u, ll_ack *ack) {
    move_to(a, step);
    take_early(a);
    apply(a, a->changed_at, u);
    a->is_timed = a->has_begun = true;
    if (ack) ll_actuator_ack(a, ack);
}

bool ll_actuator_receive_at(ll_actuator *a, const ll_command *command, ll_real time, ll_real *u) {
    time = clip(time, a->changed_at, 1);
    if (!offer(a, command, time)) return false;
    apply(a, time, u);
    return true;
}

bool ll_actuator_update(ll_actuator *a, ll_real time, ll_real *u) {
    if (!(a->expires_at > 0 && time >= a->expires_at)) return false;
    a->plays_expired = false;
    apply(a, a->expires_at, u);
    a->expires_at = 0;
    return true;
}

void ll_actuator_ack(const ll_actuator *a, ll_ack *ack) {
    ack->step = a->step;
    ack->actuator = a->number;
    memcpy(ack->ages, a->ages, sizeof ack->ages);
}

ll_source ll_actuator_source(const ll_actuator *a) {
    if (!is_idle(a)) return a->took_command ? LL_FROM_PACKET : LL_FROM_BUFFER;
    return a->rules.holds && a->command_age != LL_NONE ? LL_FROM_HOLD : LL_FROM_REST;
}
