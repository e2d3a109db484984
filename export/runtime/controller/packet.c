/* From a kind's decision to an actuator's packet. */
#include "lossyloop.h"

#include <string.h>

#define LEADS_IN (LL_LATE_PLANS && !LL_LAW)

static ll_real bounded(int i, ll_real value) {
    return ll_clip(value, ll_input_lower[i], ll_input_upper[i]);
}

/* The value of input i for a place from the plan's start on, which may lie beyond its end. */
static ll_real planned(const ll_decision *d, const ll_situation *s, int place, int i) {
    int ahead = place - LL_LEAD;
    ll_real deviation = ahead < d->length ? d->plan[ahead * LL_INPUTS + i] : 0;
    return bounded(i, s->target_input[i] + deviation);
}

/* Writes the new plan over the last one, sent or not. True if it departs from that.
 *
 * A packet may come early, so it also says what to do until its plan starts.
 */
static bool replan(ll_controller *c, const ll_situation *s, int i, int held_from) {
    bool has_changed = false;
    for (int place = 0; place <= LL_PLAN_LENGTH; place++) {
        ll_real old = c->plan.values[LL_MIN(place + s->elapsed, LL_PLAN_LENGTH)][i], value = old;
        if (place >= LL_LEAD) value = planned(&c->decision, s, LL_MIN(place, held_from), i);
#if LL_EARLY_START
        if (place < LL_LEAD) value = bounded(i, s->early_inputs[place][i]);
#endif
        c->plan.values[place][i] = value;
        has_changed = has_changed || value != old;
    }
    return has_changed;
}

void ll_packet_step(ll_controller *c, const ll_situation *s, int actuator) {
    ll_sender *sender = &c->senders[actuator];
    int count = c->decision.offset_count[actuator];
    int last = LL_LEAD + (count == LL_NONE ? c->decision.length - 1 : count);
    c->plan.last_place[actuator] = (int16_t)last;
    sender->offsets = LEADS_IN ? LL_LEAD + LL_MAX(count, 0) : count;
    sender->changed_at = ll_aged(sender->changed_at, s->elapsed);
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++) {
        int i = LL_INPUT_OF(actuator, k);
        c->rest[i] = bounded(i, s->target_input[i]);
        if (replan(c, s, i, ll_actuators[actuator].holds ? last : LL_PLAN_LENGTH)) {
            sender->has_change = true;
            sender->changed_at = 0;
        }
    }
}

void ll_packet_fill(const ll_controller *c, int actuator, ll_command *command) {
    const ll_link *link = &ll_links[actuator];
    memset(command, 0, sizeof *command);
    command->step = c->start + c->now;
    command->actuator = actuator;
    command->offsets = c->senders[actuator].offsets;
    command->has_rest = link->has_rest;
    command->on_arrival = link->on_arrival;
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++) {
        for (int place = 0; place <= LL_MAX(command->offsets, 0); place++)
            command->values[place][k] = c->plan.values[place][LL_INPUT_OF(actuator, k)];
        if (link->has_rest) command->rest[k] = c->rest[LL_INPUT_OF(actuator, k)];
    }
}
