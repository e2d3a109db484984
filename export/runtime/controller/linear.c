/* Linear feedback, one value a packet: a gain on the estimate, or a law on the measurement. */
#include "lossyloop.h"

#if !LL_PREDICTIVE

#include <string.h>

/* `wanted` and the plan count from the target's input. */
static void give_within_bounds(const ll_real *wanted, const ll_situation *s, ll_decision *d) {
    for (int i = 0; i < LL_INPUTS; i++) {
        ll_real steady = s->target_input[i];
        d->plan[i] = ll_clip(wanted[i], ll_input_lower[i] - steady, ll_input_upper[i] - steady);
    }
    d->length = 1;
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++) d->offset_count[actuator] = LL_NONE;
}

#if !LL_LAW

/* lqr: u = -K x */
void ll_gain_decide(const ll_situation *s, ll_decision *d) {
    ll_real wanted[LL_INPUTS];
    for (int i = 0; i < LL_INPUTS; i++) wanted[i] = -ll_inner(ll_lqr_gain[i], s->state, LL_STATES);
    give_within_bounds(wanted, s, d);
}

#else

/* pid and linear: c(t+1) = A c(t) + B e(t) and u(t) = C c(t) + D e(t), for the error e = r - y.
 * The law moves one step with each decision, whether or not its measurement is new.
 */

#define LARGEST_MEMORY (LL_DOUBLE ? (ll_real)1e150 : (ll_real)1e25) /* an unstable law stops here */

void ll_law_init(ll_law *law) {
    memset(law, 0, sizeof *law);
    memcpy(law->in_force, ll_first_input, sizeof law->in_force);
}

/* Whether a derivative's state depends on an output that had not been measured by the last step. */
static bool is_starting(const ll_law *law, const ll_real *derivatives) {
    for (int sensor = 0; sensor < LL_SENSORS; sensor++)
        for (int32_t i = ll_first_output[sensor]; i < ll_first_output[sensor + 1]; i++)
            if (!law->was_measured[sensor] && derivatives[i] != 0) return true;
    return false;
}

/* A derivative's state jumps with the setpoint, and starts at rest on the first measurement. */
static void hide_setpoints(ll_law *law, const ll_samples *samples, const ll_real *setpoints,
                           const ll_real *errors) {
    ll_real jumps[LL_OUTPUTS];
    for (int i = 0; i < LL_OUTPUTS; i++) jumps[i] = setpoints[i] - law->setpoints[i];
    for (int i = 0; i < LL_LAW_STATES; i++) {
        const ll_real *derivatives = ll_law_derivatives[i];
        if (is_starting(law, derivatives))
            law->memory[i] = ll_inner(derivatives, errors, LL_OUTPUTS);
        else
            law->memory[i] += ll_inner(derivatives, jumps, LL_OUTPUTS);
    }
    memcpy(law->setpoints, setpoints, sizeof law->setpoints);
    for (int sensor = 0; sensor < LL_SENSORS; sensor++)
        if (samples->newest_at[sensor] > LL_LONG_AGO) law->was_measured[sensor] = true;
}

/* Adds what an actuator's rate denies. Its rounding is left out, or an integral would stick. */
static void add_shortfall(ll_law *law, int actuator, const ll_situation *s, const ll_decision *d,
                          ll_real *excess) {
    const ll_actuator_rules *rules = &ll_actuators[actuator];
    for (int k = 0; k < rules->inputs; k++) {
        int i = LL_INPUT_OF(actuator, k);
        ll_real command = s->target_input[i] + d->plan[i], before = law->in_force[i];
        ll_real reached = ll_clip(command, before - rules->stride[k], before + rules->stride[k]);
        excess[i] += command - ll_clip(reached, rules->lowest[k], rules->highest[k]);
        law->in_force[i] = ll_limit(rules, k, before, command);
    }
}

static void add_to_memory(ll_law *law, int i, ll_real increment) {
    ll_accumulate(&law->memory[i], &law->carry[i], &increment, 1);
    ll_real bounded = ll_clip(law->memory[i], -LARGEST_MEMORY, LARGEST_MEMORY);
    if (bounded != law->memory[i]) law->carry[i] = 0;
    law->memory[i] = bounded;
}

void ll_law_decide(ll_law *law, const ll_samples *samples, const ll_situation *s, ll_decision *d) {
    ll_real setpoints[LL_OUTPUTS], errors[LL_OUTPUTS], wanted[LL_INPUTS], excess[LL_INPUTS];
    for (int i = 0; i < LL_OUTPUTS; i++) {
        setpoints[i] = ll_inner(ll_C[i], s->target_offset, LL_STATES);
        errors[i] = setpoints[i] - samples->newest[i];
    }
    hide_setpoints(law, samples, setpoints, errors);
    for (int i = 0; i < LL_INPUTS; i++) {
        wanted[i] = ll_inner(ll_law_C[i], law->memory, LL_LAW_STATES) +
                    ll_inner(ll_law_D[i], errors, LL_OUTPUTS);
        if (!LL_FEEDFORWARD) wanted[i] -= s->target_input[i] - ll_operating_input[i];
    }
    give_within_bounds(wanted, s, d);

    for (int i = 0; i < LL_INPUTS; i++) excess[i] = wanted[i] - d->plan[i];
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++)
        if (ll_links[actuator].has_limiter) add_shortfall(law, actuator, s, d, excess);
    ll_real increments[LL_LAW_STATES + 1];
    for (int i = 0; i < LL_LAW_STATES; i++)
        increments[i] = ll_inner(ll_law_A_less_I[i], law->memory, LL_LAW_STATES) +
                        ll_inner(ll_law_B[i], errors, LL_OUTPUTS);
    for (int i = 0; i < LL_LAW_STATES; i++) {
        bool winds_up = ll_inner(ll_law_integrals[i], excess, LL_INPUTS) * increments[i] > 0;
        if (!winds_up) add_to_memory(law, i, increments[i]);
    }
}

#endif
#endif
