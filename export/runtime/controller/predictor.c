/* From the present state to the one at which the plan starts, in deviations from the target. */
#include "lossyloop.h"

#if !LL_LAW

#include <string.h>

#if LL_PHASED
/* Under exact timing, from the sample to the start of the actuator's step. */
static void predict_over_phase(const ll_history *h, ll_situation *s) {
    const ll_real *before = ll_history_input(h, -1);
    ll_real x[LL_STATES], u[LL_INPUTS];
    memcpy(x, s->state, sizeof x);
    for (int i = 0; i < LL_INPUTS; i++) u[i] = before[i] - s->target_input[i];
    for (int i = 0; i < LL_STATES; i++)
        s->state[i] = ll_inner(ll_phase_A[i], x, LL_STATES) + ll_inner(ll_phase_B[i], u, LL_INPUTS);
}
#endif

#if LL_EARLY_START
/* Lets a packet that comes before its plan starts act at once, by u = -K x within the bounds.
 *
 * Each early value is chosen for the state that is expected if the packet is in by then. One that
 * is seldom played stays near the old input. `moved` is their mean effect on the state.
 */
static void start_early(ll_situation *s, int t, ll_real *moved) {
    const ll_real *shares = ll_early_shares[t], zeros[LL_INPUTS] = {0};
    ll_real largest = 0, x[LL_STATES], mean_change[LL_INPUTS];
    for (int i = 0; i < LL_INPUTS; i++) largest = LL_MAX(largest, shares[i]);
    if (largest <= 0) return;
    for (int i = 0; i < LL_STATES; i++) x[i] = s->state[i] + moved[i] / largest;
    for (int i = 0; i < LL_INPUTS; i++) {
        ll_real wanted = s->target_input[i] - ll_inner(ll_early_gain[i], x, LL_STATES);
        wanted = ll_clip(wanted, ll_input_lower[i], ll_input_upper[i]);
        ll_real change = (wanted - s->early_inputs[t][i]) * shares[i];
        s->early_inputs[t][i] += change;
        mean_change[i] = shares[i] * change;
    }
    ll_predict(moved, mean_change, zeros);
}
#endif

void ll_predictor_step(const ll_history *h, const ll_decision *last, ll_situation *s) {
    ll_real moved[LL_STATES] = {0};
#if LL_PHASED
    predict_over_phase(h, s);
#endif
    for (int t = 0; t < LL_LEAD; t++) {
        const ll_real *u = ll_history_input(h, t);
#if LL_EARLY_START
        memcpy(s->early_inputs[t], u, sizeof *s->early_inputs);
        /* A plan that had its reasons to differ from LQR plays on. */
        if (!last->departs) start_early(s, t, moved);
#endif
        ll_predict(s->state, u, s->target_input);
    }
    (void)last;
    for (int i = 0; i < LL_STATES; i++) s->state[i] += moved[i];
    /* Under a rate limit, the plan starts from this. */
    const ll_real *in_force = ll_history_input(h, LL_LEAD - 1);
    for (int i = 0; i < LL_INPUTS; i++) s->input_before[i] = in_force[i] - s->target_input[i];
}

#endif
