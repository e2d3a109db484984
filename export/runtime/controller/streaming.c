/* Solve once an interval and stream the policy's values, under TP1 or TP2.
 *
 * The command of step l of an interval is eta_l + Theta_l e(w) + Lambda_l nu, from the noises w and
 * the loss indicators nu of its earlier steps. While a packet's fate is unknown, its nu and the
 * e(w) of its step stand at their means. A row of the policy holds its offset, and then a gain for
 * each signal of each remembered step, oldest first.
 */
#include "lossyloop.h"

#if LL_PREDICTIVE && LL_STREAMING

#include <math.h>
#include <string.h>

static const ll_real *policy_row(const ll_predictive *kind, int step, int input) {
    return kind->planner.policy + ll_policy_starts[step] + input * ll_policy_row_sizes[step];
}

static int oldest_remembered(int step) { return step > LL_MEMORY ? step - LL_MEMORY : 0; }

/* What a loaded buffer would play. */
static ll_real offset_of(const ll_predictive *kind, int step, int input) {
    return LL_BUFFERED ? ll_in_plant_units(*policy_row(kind, step, input), input) : 0;
}

static ll_real command_of(const ll_predictive *kind, int step, int input) {
    const ll_real *entry = policy_row(kind, step, input);
    ll_real share = *entry++;
    for (int then = oldest_remembered(step); then < step; then++) {
        for (int i = 0; i < LL_SIGNALS; i++) {
            share += *entry++ * kind->signals[then][ll_signal_places[i]];
        }
    }
    return ll_in_plant_units(share, input);
}

static ll_real saturated(ll_real noise) {
#if LL_SIGMOID
    return LL_MATH(tanh)(noise / 2);
#else
    return ll_clip(noise, -1, 1);
#endif
}

static void begin(ll_predictive *kind, const ll_situation *s, ll_decision *decision) {
    kind->feeds_back = LL_SIGNALS > 0;
#if LL_DRIFTS
    ll_real orthogonal[LL_DRIFTS];
    ll_orthogonal_part(s->state, orthogonal);
    ll_solve(&kind->planner, 0, s, orthogonal, NULL, decision);
    /* An innovation may have a mean, which must not spoil the drift far from the origin. */
    kind->feeds_back &= !(LL_ESTIMATED && ll_is_outside(orthogonal));
#else
    ll_solve(&kind->planner, 0, s, NULL, NULL, decision);
#endif
    kind->is_idle = LL_KIND_ADVISES && LL_TARGET_IS_ZERO;
    for (int i = 0; i < LL_POLICY_SIZE && kind->is_idle; i++) {
        kind->is_idle = kind->planner.policy[i] == 0;
    }
    kind->first_open = 0;
    memset(kind->has_state, 0, sizeof kind->has_state);
    memset(kind->signals, 0, sizeof kind->signals);
}

/* w(t) = x(t+1) - A x(t) - B u(t), unless the controller skipped one of the two steps. */
static void learn_noise(ll_predictive *kind, const ll_situation *s, const ll_history *history,
                        int then) {
    ll_real applied[LL_INPUTS];
    if (!(kind->feeds_back && kind->has_state[then] && kind->has_state[then + 1])) {
        return;
    }
    ll_history_inputs(history, kind->interval.start + (uint32_t)then, 1, applied);
    for (int i = 0; i < LL_STATES; i++) {
        ll_real noise = kind->states[then + 1][i];
        for (int j = 0; j < LL_STATES; j++) {
            noise -= ll_plan_A[i][j] * kind->states[then][j];
        }
        for (int j = 0; j < LL_INPUTS; j++) {
            noise -= ll_plan_B[i][j] * (applied[j] - s->target_input[j]);
        }
        kind->signals[then][LL_ACTUATORS + i] = saturated(noise);
    }
}

/* Fills in the signals of the interval's earlier steps. */
static void learn(ll_predictive *kind, const ll_situation *s, const ll_history *history, int now) {
    for (int then = kind->first_open; then < now; then++) {
        uint32_t step = kind->interval.start + (uint32_t)then;
        bool is_known = true;
        for (int link = 0; LL_KIND_ADVISES && link < LL_ACTUATORS; link++) {
            if (ll_history_is_heard(history, link, step)) {
                kind->signals[then][link] = ll_history_arrived(history, link, step);
            } else {
                is_known = false;
            }
        }
        if (is_known) {
            learn_noise(kind, s, history, then);
            kind->first_open = then + 1;
        }
    }
}

/* Whether a later input of the interval depends on the fate of this packet. */
static bool loss_matters(const ll_predictive *kind, int now, int link) {
    for (int i = 0; i < LL_SIGNALS; i++) {
        for (int step = now + 1; step < LL_INTERVAL && oldest_remembered(step) <= now; step++) {
            int place = 1 + (now - oldest_remembered(step)) * LL_SIGNALS + i;
            for (int input = 0; input < LL_INPUTS; input++) {
                if (ll_signal_places[i] == link && policy_row(kind, step, input)[place] != 0) {
                    return true;
                }
            }
        }
    }
    return false;
}

/* With prompt ACKs, offsets are sent until a packet arrives, and a packet only if it matters. */
static void advise(ll_predictive *kind, const ll_history *history, int now, int link,
                   ll_decision *decision) {
    bool is_loaded = ll_history_has_since(history, link, kind->interval.start);
    bool matters = loss_matters(kind, now, link);
    for (int input = 0; input < LL_INPUTS; input++) {
        if (ll_link_of_input[input] != link) {
            continue;
        }
        /* If it is unknown whether the buffer is loaded, the command must match both outcomes. */
        matters |= decision->plan[input] != offset_of(kind, now, input);
        for (int step = now; !is_loaded && step < (int)kind->interval.length; step++) {
            matters |= offset_of(kind, step, input) != 0;
        }
    }
    if (is_loaded || decision->length == 1) {
        decision->offset_count[link] = LL_NONE;
    }
    decision->worth_sending[link] = matters;
    kind->signals[now][link] = matters ? ll_deliveries[link] : 0;
}

void ll_predictive_decide(ll_predictive *kind, const ll_situation *situation,
                          const ll_history *history, ll_decision *decision) {
    decision->solved = decision->fell_back = decision->softened = false;
    decision->iterations = 0;
    if (ll_interval_begins(&kind->interval, situation->step)) {
        begin(kind, situation, decision);
    }
    int now = (int)(situation->step - kind->interval.start);
    memset(decision->plan, 0, sizeof decision->plan);
    decision->length = LL_BUFFERED && !kind->is_idle ? (int)kind->interval.length - now : 1;
    for (int link = 0; link < LL_ACTUATORS; link++) {
        decision->offset_count[link] = kind->is_idle ? LL_NONE : decision->length - 1;
        decision->worth_sending[link] = false;
    }
    if (kind->is_idle) {
        return;
    }
    memcpy(kind->states[now], situation->state, sizeof kind->states[now]);
    kind->has_state[now] = true;
    learn(kind, situation, history, now);
    for (int input = 0; input < LL_INPUTS; input++) {
        decision->plan[input] = command_of(kind, now, input);
        for (int ahead = 1; ahead < decision->length; ahead++) {
            decision->plan[ahead * LL_INPUTS + input] = offset_of(kind, now + ahead, input);
        }
    }
    for (int link = 0; LL_KIND_ADVISES && link < LL_ACTUATORS; link++) {
        advise(kind, history, now, link, decision);
    }
}

#endif
