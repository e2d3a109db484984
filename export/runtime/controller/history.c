/* The input history: what was sent, what the ACKs told, and so what the actuators have applied.
 *
 * An actuator plays the newest packet that has reached it. Through the step that its last ACK told
 * of, its inputs are certain and are kept as numbers. For later steps they are averaged over the
 * open fates of the packets, as if those were independent.
 */
#include "lossyloop.h"

#if LL_KEEPS_HISTORY

#include <float.h>
#include <string.h>

#define OLDEST_INPUT (-LL_LOOK_BACK - 2)
#define NEGLIGIBLE (LL_DOUBLE ? (ll_real)DBL_EPSILON : (ll_real)FLT_EPSILON) /* a chance */

static unsigned input_slot(const ll_history *h, int t) {
    return LL_SLOT(h->input_head, t, LL_INPUT_RING);
}

static const ll_plan *plan_of(const ll_history *h, int origin) {
    return &h->plans[LL_SLOT(h->plan_head, origin, LL_PLAN_RING)];
}

static const ll_plan *plan_before(const ll_history *h, const ll_plan *plan) {
    return plan == h->plans ? &h->plans[LL_PLAN_RING - 1] : plan - 1;
}

static void copy_own(int actuator, ll_real *to, const ll_real *from) {
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++)
        to[LL_INPUT_OF(actuator, k)] = from[LL_INPUT_OF(actuator, k)];
}

void ll_history_init(ll_history *h) {
    memset(h, 0, sizeof *h);
    for (int i = 0; i < LL_INPUT_RING; i++) memcpy(h->inputs[i], ll_first_input, sizeof *h->inputs);
    for (int place = 0; place <= LL_PLAN_LENGTH; place++)
        memcpy(h->in_force[place], ll_first_input, sizeof *h->in_force);
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++) h->origin[actuator] = LL_LONG_AGO;
}

/* What is applied in a step before the plan starts: certain, or else expected. */
const ll_real *ll_history_input(const ll_history *h, int t) {
    return h->inputs[input_slot(h, LL_MAX(t, OLDEST_INPUT))];
}

/* What an actuator plays in a step after `heard`, if no packet arrives but those known to have. */
const ll_real *ll_history_known(const ll_history *h, int actuator, int t) {
    return h->in_force[LL_MIN(t - h->origin[actuator], LL_PLAN_LENGTH)];
}

/* The actuator's input k, if it plays `values` after applying `before`. */
static ll_real applied(int actuator, int k, const ll_real *before, const ll_real *values) {
    int i = LL_INPUT_OF(actuator, k);
    if (!LL_LIMITERS || !ll_links[actuator].has_limiter) return values[i];
    return ll_limit(&ll_actuators[actuator], k, before[i], values[i]);
}

/* The certain inputs */

/* Takes it as certain that the actuator played `values` in the step after `heard`. */
static void settle(ll_history *h, int actuator, const ll_real *values, bool was_prompt) {
    int t = ++h->heard[actuator];
    const ll_real *before = ll_history_input(h, t - 1);
    unsigned slot = input_slot(h, t);
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++)
        h->inputs[slot][LL_INPUT_OF(actuator, k)] = applied(actuator, k, before, values);
    h->was_prompt[slot][actuator] = was_prompt;
}

static void settle_without_packet(ll_history *h, int actuator) {
    settle(h, actuator, ll_history_known(h, actuator, h->heard[actuator] + 1), false);
}

static void settle_with_packet(ll_history *h, int actuator, int age) {
    int origin = h->heard[actuator] + 1 - age;
    const ll_plan *plan = plan_of(h, origin);
    h->origin[actuator] = origin;
    for (int place = 0; place <= LL_PLAN_LENGTH; place++)
        copy_own(actuator, h->in_force[place], plan->values[place]);
    int last = ll_actuators[actuator].applies_expired ? plan->last_place[actuator] : LL_PLAN_LENGTH;
    settle(h, actuator, plan->values[LL_MIN(age, last)], age == 0);
}

/* Whether a packet of that age in step t was sent, is still kept, and is newer than all before. */
static bool is_news(const ll_history *h, int actuator, int t, int32_t age) {
    if (age < 0 || age >= t + LL_PLAN_RING) return false;
    int origin = t - (int)age;
    return origin > h->origin[actuator] && plan_of(h, origin)->is_sent[actuator];
}

/* The ACK of step t. What it tells of steps to come is left out. */
void ll_history_hear(ll_history *h, int actuator, int t, const int32_t *ages) {
    while (h->heard[actuator] < LL_MIN(t, 0)) {
        int step = h->heard[actuator] + 1;
        int32_t age = t - step < LL_ACK_WINDOW ? ages[t - step] : LL_NONE;
        if (is_news(h, actuator, step, age))
            settle_with_packet(h, actuator, (int)age);
        else
            settle_without_packet(h, actuator);
    }
}

/* Gives up on the packets whose ACKs are overdue. */
static void stop_waiting(ll_history *h, int actuator) {
    const int *heard = &h->heard[actuator];
    while (*heard < -1 - ll_links[actuator].patience) settle_without_packet(h, actuator);
    /* Where no packet acts late, there is nothing to hear of a step in which none was sent. */
    while (!LL_LATE_PLANS && *heard < -1 && !plan_of(h, *heard + 1)->is_sent[actuator])
        settle_without_packet(h, actuator);
}

/* The expected inputs */

static ll_real not_arrived(const ll_link *link, int age) {
    return link->not_arrived[LL_MIN(age, LL_LONGEST_LAG)];
}

static void add_outcome(int actuator, ll_real chance, const ll_real *before, const ll_real *values,
                        ll_real *mean) {
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++)
        mean[k] += chance * applied(actuator, k, before, values);
}

/* The mean input of a step after `heard`, from that of the step before. The two may be one array.
 *
 * Each open packet, the newest first, is played if it is in and no newer one is. Its chance is
 * conditional on its not having arrived by `heard`, since an ACK would have told of that.
 */
static void expect(const ll_history *h, int actuator, int t, const ll_real *before, ll_real *u) {
    const ll_link *link = &ll_links[actuator];
    int heard = h->heard[actuator], longest_lag = (int)link->longest_lag;
    bool applies_expired = ll_actuators[actuator].applies_expired;
    int newest = LL_MIN(t - (int)link->shortest_lag, -1);
    int oldest = LL_MAX(heard - longest_lag, h->origin[actuator]) + 1;
    oldest = LL_MAX(oldest, t - (longest_lag + LL_PLAN_LENGTH + LL_ACK_WINDOW));
    ll_real mean[LL_ACTUATOR_INPUTS] = {0}, none_newer = 1;
    const ll_plan *plan = plan_of(h, LL_MAX(newest, 1 - LL_PLAN_RING));
    for (int origin = newest; origin >= oldest; origin--, plan = plan_before(h, plan)) {
        if (!plan->is_sent[actuator]) continue;
        int age = t - origin;
        ll_real weight = none_newer;
        if (origin <= heard) {
            if (not_arrived(link, heard - origin) <= 0) continue;
            weight /= not_arrived(link, heard - origin);
        }
        ll_real none_yet = weight * not_arrived(link, age);
        if (age <= longest_lag && age > plan->last_place[actuator] && applies_expired) {
            /* It gives its last value only if it arrives in this very step. */
            ll_real arriving = weight * not_arrived(link, age - 1) - none_yet;
            add_outcome(actuator, arriving, before, plan->values[plan->last_place[actuator]], mean);
            none_newer -= arriving;
        }
        const ll_real *values = plan->values[LL_MIN(age, LL_PLAN_LENGTH)];
        add_outcome(actuator, none_newer - none_yet, before, values, mean);
        none_newer = none_yet;
        if (none_newer < NEGLIGIBLE) break;
    }
    add_outcome(actuator, none_newer, before, ll_history_known(h, actuator, t), mean);
    for (int k = 0; k < LL_OWN_INPUTS(actuator); k++) u[LL_INPUT_OF(actuator, k)] = mean[k];
}

/* Fills one actuator's inputs into u[count][LL_INPUTS], as they are without this step's packet. */
void ll_history_expect(const ll_history *h, int actuator, int first, int count, ll_real *u) {
    ll_real input[LL_INPUTS] = {0};
    for (int t = LL_MIN(first, LL_LEAD - 1); t < first + count; t++) {
        if (t < LL_LEAD)
            copy_own(actuator, input, ll_history_input(h, t));
        else
            expect(h, actuator, t, input, input);
        if (t >= first) copy_own(actuator, u + (t - first) * LL_INPUTS, input);
    }
}

/* The steps */

/* Nothing was sent in a step that was skipped. */
void ll_history_advance(ll_history *h, uint32_t now, int elapsed) {
    ll_real last_certain[LL_INPUTS] = {0};
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++)
        copy_own(actuator, last_certain, ll_history_input(h, h->heard[actuator]));
    h->now = now;
    h->input_head = (h->input_head + elapsed) % LL_INPUT_RING;
    for (int step = 0; step < LL_MIN(elapsed, LL_PLAN_RING); step++) {
        h->plan_head = (h->plan_head + 1) % LL_PLAN_RING;
        memset(h->plans[h->plan_head].is_sent, 0, sizeof h->plans->is_sent);
    }
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++) {
        h->origin[actuator] = ll_aged(h->origin[actuator], elapsed);
        h->heard[actuator] = LL_MAX(h->heard[actuator] - elapsed, OLDEST_INPUT);
        copy_own(actuator, h->inputs[input_slot(h, h->heard[actuator])], last_certain);
        stop_waiting(h, actuator);
        for (int t = h->heard[actuator] + 1; t < LL_LEAD; t++)
            expect(h, actuator, t, ll_history_input(h, t - 1), h->inputs[input_slot(h, t)]);
    }
}

void ll_history_record(ll_history *h, const ll_plan *plan) { h->plans[h->plan_head] = *plan; }

/* For the kinds */

static int time_of(const ll_history *h, uint32_t step) {
    int32_t t = ll_steps_between(h->now, step);
    return (int)LL_MAX(t, LL_LONG_AGO);
}

/* Where no packet acts late, a kind takes one that it has not heard of to be lost. */
void ll_history_inputs(const ll_history *h, uint32_t first, int count, ll_real *u) {
    int start = time_of(h, first);
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++) {
        if (LL_LATE_PLANS || ll_links[actuator].has_limiter) {
            ll_history_expect(h, actuator, start, count, u);
            continue;
        }
        for (int t = start; t < start + count; t++) {
            const ll_real *known =
                t > h->heard[actuator] ? ll_history_known(h, actuator, t) : ll_history_input(h, t);
            copy_own(actuator, u + (t - start) * LL_INPUTS, known);
        }
    }
}

bool ll_history_is_heard(const ll_history *h, int actuator, uint32_t step) {
    return time_of(h, step) <= h->heard[actuator];
}

bool ll_history_arrived(const ll_history *h, int actuator, uint32_t step) {
    int t = time_of(h, step);
    return t > OLDEST_INPUT && t <= h->heard[actuator] && h->was_prompt[input_slot(h, t)][actuator];
}

bool ll_history_has_since(const ll_history *h, int actuator, uint32_t step) {
    return h->origin[actuator] >= time_of(h, step);
}

#endif
