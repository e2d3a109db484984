/* The Kalman filter, which goes over the past again when a late sample or an ACK changes it.
 *
 *     x(t+1|t) = A x(t|t) + B u(t) + B_before (u(t-1) - u(t)) + E d
 *     x(t|t)   = x(t|t-1) + L (y(t) - C x(t|t-1))
 *
 * x, u and y count from the operating point. The constant disturbances d follow x in an estimate.
 * B_before is for exact timing, under which the last input still acts for a part of the step.
 */
#include "lossyloop.h"

#if LL_FILTERS

#include <string.h>

#define OLDEST (1 - LL_LOOK_BACK) /* the first step that can be gone over again */

static ll_estimate *estimate_at(ll_filter *f, int t) {
    return &f->estimates[LL_SLOT(f->head, t, LL_ESTIMATE_RING)];
}

void ll_filter_init(ll_filter *f) {
    memset(f, 0, sizeof *f);
    memcpy(f->prior, ll_first_estimate, sizeof f->prior);
    memcpy(estimate_at(f, 0)->x, f->prior, sizeof f->prior);
    f->first = f->stale = 1;
}

static void start(const ll_filter *f, ll_estimate *e) {
    memcpy(e->x, f->prior, sizeof e->x);
    memset(e->carry, 0, sizeof e->carry);
#if LL_UNCERTAIN
    memcpy(e->covariance, ll_first_covariance, sizeof e->covariance);
#endif
}

/* From step t to the next. */
static void predict(ll_estimate *e, const ll_history *h, int t) {
    const ll_real *u = ll_history_input(h, t);
    ll_real change[LL_STATES];
    ll_state_change(e->x, u, ll_operating_input, change);
#if LL_PHASED
    const ll_real *before = ll_history_input(h, t - 1);
    for (int i = 0; i < LL_STATES; i++)
        for (int j = 0; j < LL_INPUTS; j++) change[i] += ll_B_before[i][j] * (before[j] - u[j]);
#endif
#if LL_DISTURBANCES
    for (int i = 0; i < LL_STATES; i++)
        change[i] += ll_inner(ll_E[i], e->x + LL_STATES, LL_DISTURBANCES);
#endif
    ll_accumulate(e->x, e->carry, change, LL_STATES);
#if LL_UNCERTAIN
    ll_covariance_predict(e);
#endif
}

static void update(ll_estimate *e, const ll_samples *samples, int t) {
    ll_real innovations[LL_OUTPUTS] = {0}, correction[LL_STATES + LL_DISTURBANCES] = {0};
    bool is_measured[LL_SENSORS];
    for (int sensor = 0; sensor < LL_SENSORS; sensor++) {
        const ll_real *y = ll_sample(samples, sensor, t);
        is_measured[sensor] = y != NULL;
        for (int32_t i = ll_first_output[sensor]; y && i < ll_first_output[sensor + 1]; i++)
            innovations[i] = y[i] - ll_inner(ll_C[i], e->x, LL_STATES);
    }
#if LL_UNCERTAIN
    ll_varying_update(e, innovations, is_measured, correction);
#else
    if (!is_measured[0]) return;
    for (int i = 0; i < LL_STATES + LL_DISTURBANCES; i++)
        correction[i] = ll_inner(ll_kalman_gain[i], innovations, LL_OUTPUTS);
#endif
    ll_accumulate(e->x, e->carry, correction, LL_STATES + LL_DISTURBANCES);
}

static void advance(ll_filter *f, int elapsed) {
    f->first = ll_aged(f->first, elapsed);
    f->stale = LL_MAX(f->stale - elapsed, OLDEST);
    if (elapsed > LL_LOOK_BACK) { /* after a long stall, start afresh from the last estimate */
        memcpy(f->prior, estimate_at(f, 0)->x, sizeof f->prior);
        f->first = OLDEST;
    }
    f->head = (f->head + elapsed) % LL_ESTIMATE_RING;
}

void ll_filter_step(ll_filter *f, const ll_samples *samples, const ll_history *h, ll_situation *s) {
    advance(f, s->elapsed);
    int stale = LL_MIN(f->stale, LL_MAX(samples->oldest_news, OLDEST));
    for (int t = LL_MAX(stale, f->first); t <= 0; t++) {
        ll_estimate *e = estimate_at(f, t);
        if (t == f->first) {
            start(f, e);
        } else {
            *e = *estimate_at(f, t - 1);
            predict(e, h, t - 1);
        }
        update(e, samples, t);
    }
    memcpy(s->estimate, estimate_at(f, 0)->x, sizeof s->estimate);
    /* An estimate rests on the input of the step before it. */
    f->stale = 1;
    for (int actuator = 0; actuator < LL_ACTUATORS; actuator++)
        f->stale = LL_MIN(f->stale, h->heard[actuator] + 2);
}

#endif
