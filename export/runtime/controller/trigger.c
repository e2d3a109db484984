/* Triggers that withhold a packet only if its fate can change no input. */
#include "lossyloop.h"

#if LL_LAW

/* The user's law sends in every step. */
bool ll_trigger_fires(ll_controller *c, int actuator) {
    (void)c;
    (void)actuator;
    return true;
}

#elif LL_LATE_PLANS

/* With delay, each change of plan is repeated until it is known to be in. */
bool ll_trigger_fires(ll_controller *c, int actuator) {
    ll_sender *sender = &c->senders[actuator];
    int origin = c->history.origin[actuator];
    if (origin > LL_LONG_AGO && origin >= sender->changed_at) sender->has_change = false;
    return sender->has_change;
}

#else

/* Here a packet acts in its own step or not at all. */

static bool differs_from_stored(const ll_controller *c, int actuator, int first_place) {
    for (int place = first_place; place <= LL_PLAN_LENGTH; place++) {
        const ll_real *stored = ll_history_known(&c->history, actuator, place);
        for (int k = 0; k < LL_OWN_INPUTS(actuator); k++) {
            int i = LL_INPUT_OF(actuator, k);
            if (c->plan.values[place][i] != stored[i]) return true;
        }
    }
    return false;
}

bool ll_trigger_fires(ll_controller *c, int actuator) {
#if LL_PREDICTIVE && LL_KIND_ADVISES
    if (c->decision.worth_sending[actuator]) return true;
    /* The kind's advice takes the actuator to fall back to zero. */
    if (!ll_actuators[actuator].holds)
        return LL_HAS_TARGET && differs_from_stored(c, actuator, LL_PLAN_LENGTH);
#endif
    /* With a fate unknown, the actuator may hold any plan that was sent. */
    return c->history.heard[actuator] < -1 || differs_from_stored(c, actuator, 0);
}

#endif
