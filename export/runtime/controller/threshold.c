/* An event trigger whose threshold adapts, so that it sends in a given share of the steps.
 *
 * A packet's value is the cost of the gap between its plan and what the actuator would play without
 * it, each step weighted by the chance that this packet is the one in force there.
 */
#include "lossyloop.h"

#include <math.h>

#if LL_THRESHOLD || LL_BY_PRIORITY
/* An input that is off its best value by g adds g'(R + B'PB)g to the cost. */
ll_real ll_gap_cost(int actuator, const ll_real *weight, const ll_real *planned,
                    const ll_real *without) {
    const int32_t *inputs = ll_links[actuator].inputs;
    int count = (int)ll_actuators[actuator].inputs;
    ll_real gaps[LL_ACTUATOR_INPUTS] = {0}, cost = 0;
    for (int k = 0; k < count; k++) gaps[k] = planned[inputs[k]] - without[inputs[k]];
    for (int k = 0; k < count; k++)
        cost += gaps[k] * ll_inner(weight + k * LL_ACTUATOR_INPUTS, gaps, count);
    return cost;
}
#endif

#if LL_THRESHOLD

/* The level moves by a rate for each packet over or under the share. That starts high, to mend a
 * poor first threshold soon, and falls as one over the root of the steps, to 0.05.
 */
#define SETTLING_STEPS 400
#define RANGE ((ll_real)9.210340371976184) /* log(1e4), about the first threshold */

static ll_real packet_value(const ll_controller *c, int actuator) {
    ll_real without[LL_WEIGHTED_AGES * LL_INPUTS], value = 0;
    ll_history_expect(&c->history, actuator, 0, LL_WEIGHTED_AGES, without);
    for (int age = 0; age < LL_WEIGHTED_AGES; age++) {
        const ll_real *weight = ll_threshold_gap_weights[actuator], *planned = c->plan.values[age];
        ll_real cost = ll_gap_cost(actuator, weight, planned, without + age * LL_INPUTS);
        value += ll_age_weights[actuator][age] * cost;
    }
    return value;
}

void ll_threshold_step(ll_controller *c, int actuator) {
    ll_sender *sender = &c->senders[actuator];
    bool *is_sent = &c->plan.is_sent[actuator];
    ll_real threshold = ll_first_thresholds[actuator] * LL_MATH(exp)(sender->level);
    bool is_above = *is_sent && packet_value(c, actuator) > threshold;
    *is_sent = *is_sent && (is_above || c->decision.urgent);
    /* No threshold would have held an urgent packet back, so those must not raise it for ever. */
    ll_real counted = *is_sent && (is_above || sender->level < RANGE) ? 1 : 0;
    sender->steps = LL_MIN(sender->steps + 1, SETTLING_STEPS - 3);
    ll_real rate = 1 / LL_MATH(sqrt)((ll_real)(sender->steps + 3));
    sender->level += rate * (counted - ll_packet_shares[actuator]);
    sender->level = LL_MAX(sender->level, -RANGE);
}

#endif
