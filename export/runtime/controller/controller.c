/* The controller: a chain of stages, each in a file of its own.
 *
 *     samples, history -> filter -> target -> predictor -> tube -> kind
 *     for each actuator:  packet -> trigger -> threshold
 *     and then:           medium
 */
#include "lossyloop.h"

#include <string.h>

/* All that is computed from the samples. What was sent and heard stays true, and is kept. */
static void start_stages(ll_controller *c) {
    memset(&c->decision, 0, sizeof c->decision);
    c->decision.departs = LL_HAS_STATE_LIMITS;
#if LL_FILTERS
    ll_filter_init(&c->filter);
#endif
#if LL_SETPOINTS
    c->target.is_chosen = false;
#endif
#if LL_TUBE
    memset(&c->tube, 0, sizeof c->tube);
#endif
#if LL_LAW
    ll_law_init(&c->law);
#elif LL_PREDICTIVE
    ll_predictive_init(&c->predictive);
#endif
}

void ll_controller_init(ll_controller *c) {
    memset(c, 0, sizeof *c);
    c->now = UINT32_MAX;
    ll_samples_init(&c->samples);
#if LL_KEEPS_HISTORY
    ll_history_init(&c->history);
#endif
    for (int place = 0; place <= LL_PLAN_LENGTH; place++)
        memcpy(c->plan.values[place], ll_first_input, sizeof *c->plan.values);
    start_stages(c);
}

/* What arrives */

bool ll_controller_measure_from(ll_controller *c, int32_t sensor, uint32_t step, const ll_real *y) {
    bool is_known = sensor >= 0 && sensor < LL_SENSORS;
    if (is_known && ll_samples_add(&c->samples, (int)sensor, step, y)) return true;
    c->refused_samples++;
    return false;
}

#if LL_SENSORS == 1
void ll_controller_measure(ll_controller *c, uint32_t step, const ll_real *y) {
    ll_controller_measure_from(c, 0, step, y);
}
#endif

void ll_controller_receive(ll_controller *c, const ll_measurement *measurement) {
    int32_t sensor = measurement->sensor;
    uint32_t period = sensor >= 0 && sensor < LL_SENSORS ? (uint32_t)ll_sensors[sensor].period : 0;
    for (int32_t i = 0; i < LL_MIN(measurement->samples, LL_REPEATS); i++) {
        uint32_t step = measurement->step - (uint32_t)i * period;
        ll_controller_measure_from(c, sensor, step, measurement->y[i]);
    }
}

#if LL_KEEPS_HISTORY
/* True if it also tells of steps that are yet to be taken. */
static bool hear(ll_controller *c, const ll_ack *ack) {
    int32_t t = ll_steps_between(c->start + c->now, ack->step);
    if (t <= LL_LONG_AGO || t >= LL_ACK_WINDOW) return false;
    ll_history_hear(&c->history, (int)ack->actuator, (int)t, ack->ages);
    return t > 0;
}
#endif

void ll_controller_ack(ll_controller *c, const ll_ack *ack) {
    if (!c->has_started || ack->actuator < 0 || ack->actuator >= LL_ACTUATORS) return;
#if LL_KEEPS_HISTORY && LL_ACTS_ON_MEASUREMENT
    if (hear(c, ack)) {
        c->early_acks[ack->actuator] = *ack;
        c->has_early_ack[ack->actuator] = true;
    }
#elif LL_KEEPS_HISTORY
    hear(c, ack);
#endif
}

#if LL_SETPOINTS
bool ll_controller_set_setpoint(ll_controller *c, const ll_real *setpoint) {
    return ll_target_set(&c->target, setpoint);
}
#endif

/* A step */

static void begin_step(ll_controller *c, uint32_t step, ll_situation *s) {
#if LL_KEEPS_HISTORY && LL_ACTS_ON_MEASUREMENT
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++)
        if (c->has_early_ack[actuator])
            c->has_early_ack[actuator] = hear(c, &c->early_acks[actuator]);
#endif
    /* After a reset of the clock, the loop's own time goes on where it was. */
    bool is_reset = c->has_started && ll_steps_between(c->start + c->now, step) < 0;
    if (is_reset) c->start = step - (c->now + 1);
    c->has_started = true;
    memset(s, 0, sizeof *s);
    s->now = step - c->start;
    s->step = s->now + LL_LEAD;
    s->elapsed = (int)LL_MIN(s->now - c->now, (uint32_t)-LL_LONG_AGO);
    c->now = s->now;
#if LL_KEEPS_HISTORY
    ll_history_advance(&c->history, s->now, s->elapsed);
#endif
}

/* From the samples to the kind's decision. False if a number has overflowed. */
static bool make_decision(ll_controller *c, ll_situation *s) {
#if LL_LAW
    ll_target_step(c, s);
    ll_law_decide(&c->law, &c->samples, s, &c->decision);
#else
#if LL_FILTERS
    ll_filter_step(&c->filter, &c->samples, &c->history, s);
#else
    memcpy(s->estimate, c->samples.newest, sizeof s->estimate);
#endif
    if (!ll_are_finite(s->estimate, LL_STATES + LL_DISTURBANCES)) return false;
    for (int i = 0; i < LL_STATES; i++) c->estimate[i] = ll_operating_state[i] + s->estimate[i];
    ll_target_step(c, s);
    ll_predictor_step(&c->history, &c->decision, s);
#if LL_TUBE
    ll_tube_step(&c->tube, &c->decision, s);
#endif
    if (!ll_are_finite(s->state, LL_STATES) || !ll_are_finite(s->tube_error, LL_STATES))
        return false;
#if LL_PREDICTIVE
    ll_predictive_decide(&c->predictive, s, &c->history, &c->decision);
#else
    ll_gain_decide(s, &c->decision);
#endif
#endif
    return ll_are_finite(s->target_input, LL_INPUTS) &&
           ll_are_finite(c->decision.plan, c->decision.length * LL_INPUTS);
}

static void make_packets(ll_controller *c, const ll_situation *s, bool may_send) {
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++) {
        ll_packet_step(c, s, actuator);
        c->plan.is_sent[actuator] = ll_trigger_fires(c, actuator) && may_send;
#if LL_THRESHOLD
        ll_threshold_step(c, actuator);
#endif
    }
#if LL_SLOTS
    ll_medium_step(c);
#endif
#if LL_KEEPS_HISTORY
    ll_history_record(&c->history, &c->plan);
#endif
}

/* A step that is farther back than any packet can be late is a reset of the clock. */
static bool is_past(const ll_controller *c, uint32_t step) {
    return c->samples.is_timed && c->samples.step - step <= LL_OLDEST_PACKET;
}

static void take_step(ll_controller *c, uint32_t step, bool may_send) {
    memset(c->plan.is_sent, 0, sizeof c->plan.is_sent);
    if (is_past(c, step)) return;
    if (!c->samples.is_timed) c->start = step;
    ll_samples_advance(&c->samples, step);
    bool is_measured = c->samples.is_new[LL_TRIGGER];
    if (!LL_HAS_SENSORS && !is_measured) return;
    ll_situation s;
    begin_step(c, step, &s);
    if (make_decision(c, &s)) {
        make_packets(c, &s, may_send && (is_measured || !LL_ACTS_ON_MEASUREMENT));
    } else {
        c->restarts++;
        start_stages(c);
    }
    c->samples.oldest_news = 1;
}

void ll_controller_decide(ll_controller *c, uint32_t step) { take_step(c, step, true); }

#if LL_ACTS_ON_MEASUREMENT
void ll_controller_catch_up(ll_controller *c, uint32_t step) {
    if (!c->has_started && step >= LL_ACK_WINDOW) return;
    int32_t ahead = ll_steps_between(c->samples.step, step);
    for (int32_t back = ahead > 1 ? LL_MIN(ahead - 1, LL_ACK_WINDOW) : 0; back > 0; back--)
        take_step(c, step - (uint32_t)back, false);
}
#endif

/* What leaves */

bool ll_controller_command(const ll_controller *c, int32_t actuator, ll_command *command) {
    if (actuator < 0 || actuator >= LL_ACTUATORS || !c->plan.is_sent[actuator]) return false;
    ll_packet_fill(c, (int)actuator, command);
    return true;
}

#if LL_ACTUATORS == 1
bool ll_controller_step(ll_controller *c, uint32_t step, ll_command *command) {
    ll_controller_decide(c, step);
    return ll_controller_command(c, 0, command);
}
#endif

const ll_real *ll_controller_planned_input(const ll_controller *c) {
    return c->plan.values[LL_LEAD];
}

int ll_controller_sample_age(const ll_controller *c, int32_t sensor) {
    return sensor >= 0 && sensor < LL_SENSORS ? -c->samples.newest_at[sensor] : -LL_LONG_AGO;
}
