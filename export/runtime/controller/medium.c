/* A medium that the actuators' links share. It carries LL_SLOTS commands in a step. */
#include "lossyloop.h"

#if LL_SLOTS

#include <math.h>
#include <string.h>

/* The actuator whose turn is first in this step. The others follow in their order. */
static int first_in_turn(const ll_controller *c) {
    return (int)(c->now % LL_ACTUATORS * LL_SLOTS % LL_ACTUATORS);
}

#if LL_BY_PRIORITY

/* Of an input, so that saturated ones tie. */
#define ROUNDING (LL_DOUBLE ? (ll_real)1e-9 : (ll_real)5e-7)

/* The cost of the gap between a packet's first input and what would be played without it. */
static ll_real priority(const ll_controller *c, int actuator) {
    const ll_real *planned = c->plan.values[LL_LEAD];
    ll_real without[LL_INPUTS];
    ll_history_expect(&c->history, actuator, (int)ll_priority_ages[actuator], 1, without);
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++) {
        int i = LL_INPUT_OF(actuator, k);
        ll_real size = LL_MATH(fabs)(planned[i]) + LL_MATH(fabs)(c->rest[i]);
        if (LL_MATH(fabs)(planned[i] - without[i]) <= ROUNDING * size) without[i] = planned[i];
    }
    return ll_gap_cost(actuator, ll_priority_weights[actuator], planned, without);
}

/* The slots go to the packets that lower the expected cost most. Equal values take turns. */
void ll_medium_step(ll_controller *c) {
    ll_real values[LL_ACTUATORS];
    bool *is_sent = c->plan.is_sent, has_slot[LL_ACTUATORS] = {false};
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++)
        values[actuator] = is_sent[actuator] ? priority(c, actuator) : 0;
    for (int slot = 0; slot < LL_SLOTS; slot++) {
        int best = LL_NONE;
        for (int turn = 0; turn < LL_ACTUATORS; turn++) {
            int actuator = (first_in_turn(c) + turn) % LL_ACTUATORS;
            bool contends = is_sent[actuator] && !has_slot[actuator];
            if (contends && (best == LL_NONE || values[actuator] > values[best])) best = actuator;
        }
        if (best != LL_NONE) has_slot[best] = true;
    }
    memcpy(is_sent, has_slot, sizeof has_slot);
}

#else

/* Round robin: each actuator has its slots by the step's number, whether or not it uses them. */
void ll_medium_step(ll_controller *c) {
    for (int turn = LL_SLOTS; turn < LL_ACTUATORS; turn++)
        c->plan.is_sent[(first_in_turn(c) + turn) % LL_ACTUATORS] = false;
}

#endif
#endif
