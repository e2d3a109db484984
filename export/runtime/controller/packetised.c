/* Packetised predictive control: solve in every step, and send the whole plan.
 *
 * The actuator plays its old plan until a packet arrives, so the guard watches the committed state:
 * where the orthogonal part ends up if that plan plays out. At the start of an interval, if both
 * are outside the ball, it solves once for a plan that outlasts the old one and moves inward.
 */
#include "lossyloop.h"

#if LL_PREDICTIVE && !LL_STREAMING

static void send_plan(const ll_real *policy, int steps, ll_decision *decision) {
    for (int i = 0; i < LL_KIND_PLAN_LENGTH * LL_INPUTS; i++) {
        decision->plan[i] = i < steps * LL_INPUTS ? ll_in_plant_units(policy[i], i % LL_INPUTS) : 0;
    }
    decision->length = LL_KIND_PLAN_LENGTH;
    for (int i = 0; i < LL_ACTUATORS; i++) {
        decision->offset_count[i] = steps - 1;
    }
}

#if LL_GUARDED
/* Gives the steps of a guarded plan, or 0 if none is needed. */
static int guard(ll_planner *planner, const ll_situation *s, const ll_history *history,
                 ll_decision *decision) {
    ll_real committed[LL_DRIFTS], held[LL_KIND_PLAN_LENGTH * LL_INPUTS];
    int stale = 0; /* the steps that are left of the old plan */
    ll_orthogonal_part(s->state, committed);
    if (!ll_is_outside(committed)) {
        return 0;
    }
    ll_history_inputs(history, s->step, LL_KIND_PLAN_LENGTH, held);
    for (int i = 0; i < LL_KIND_PLAN_LENGTH * LL_INPUTS; i++) {
        held[i] = (held[i] - s->target_input[i % LL_INPUTS]) / ll_input_units[i % LL_INPUTS];
        for (int j = 0; j < LL_DRIFTS; j++) {
            committed[j] += ll_displacement[j][i] * held[i];
        }
        /* A late-joined interval can leave a longer plan behind. Its excess is overwritten. */
        if (held[i] != 0 && i / LL_INPUTS < LL_HORIZON - 1) {
            stale = i / LL_INPUTS + 1;
        }
    }
    if (!ll_is_outside(committed)) {
        return 0;
    }
    for (int i = stale * LL_INPUTS; i < LL_KIND_PLAN_LENGTH * LL_INPUTS; i++) {
        held[i] = 0;
    }
    ll_solve(planner, 1 + stale, s, committed, held, decision);
    return stale + LL_INTERVAL;
}
#endif

void ll_predictive_decide(ll_predictive *kind, const ll_situation *situation,
                          const ll_history *history, ll_decision *decision) {
    const ll_real *policy = kind->planner.policy;
#if LL_GUARDED
    decision->solved = decision->fell_back = decision->softened = false;
    decision->iterations = 0;
    if (ll_interval_begins(&kind->interval, situation->step)) {
        kind->guarded_steps = guard(&kind->planner, situation, history, decision);
    }
    decision->urgent = kind->guarded_steps > 0;
    if (decision->urgent) {
        int elapsed = (int)(situation->step - kind->interval.start);
        send_plan(policy + elapsed * LL_INPUTS, kind->guarded_steps - elapsed, decision);
        decision->departs = true;
        return;
    }
#else
    (void)history;
#endif
    bool departed = decision->departs;
    bool is_held_back = ll_solve(&kind->planner, 0, situation, NULL, NULL, decision);
    /* Within the paper's bound, only a solve in stabilised variables tells the predictor. */
    if (!(LL_CONSTRAINED || LL_GUARDED || (LL_STABILISED && is_held_back))) {
        decision->departs = departed;
    }
    send_plan(policy, LL_HORIZON, decision);
}

#endif
