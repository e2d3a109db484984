/* The recent samples of every sensor, which may come late, twice or out of order.
 *
 * Only a step moves the clock. So a sample with a false step number cannot shut out true ones.
 */
#include "lossyloop.h"

#include <string.h>

void ll_samples_init(ll_samples *s) {
    memset(s, 0, sizeof *s);
    s->step = UINT32_MAX;
    s->oldest_news = 1;
    memcpy(s->newest, ll_first_outputs, sizeof s->newest);
    for (int sensor = 0; sensor < LL_SENSORS; sensor++) s->newest_at[sensor] = LL_LONG_AGO;
}

static void copy_outputs(int sensor, ll_real *to, const ll_real *from) {
    int first = (int)ll_first_output[sensor];
    memcpy(to + first, from + first, (size_t)ll_sensors[sensor].outputs * sizeof *to);
}

/* All outputs, of which this sensor's are those of step t. NULL if its sample is not in. */
const ll_real *ll_sample(const ll_samples *s, int sensor, int t) {
    unsigned slot = LL_SLOT(s->head, t, LL_SAMPLE_RING);
    bool is_in = s->is_filled[slot][sensor] && s->taken_at[slot][sensor] == s->step + (uint32_t)t;
    return is_in ? s->y[slot] : NULL;
}

static bool has_slot(const ll_samples *s, int32_t t) {
    return t > (s->is_timed ? -LL_LOOK_BACK : 0) && t <= LL_SAMPLE_RING;
}

static void store(ll_samples *s, int sensor, int t, const ll_real *outputs) {
    if (ll_sample(s, sensor, t)) return;
    unsigned slot = LL_SLOT(s->head, t, LL_SAMPLE_RING);
    copy_outputs(sensor, s->y[slot], outputs);
    s->taken_at[slot][sensor] = s->step + (uint32_t)t;
    s->is_filled[slot][sensor] = true;
    s->oldest_news = LL_MIN(s->oldest_news, t);
}

static void keep_waiting(ll_samples *s, int sensor, uint32_t step, const ll_real *outputs) {
    int32_t before = ll_steps_between(step, s->waiting_for[sensor]);
    if (s->is_waiting[sensor] && before >= 0 && before <= LL_REPEATS * ll_sensors[sensor].period)
        return; /* an older sample of the same packet */
    copy_outputs(sensor, s->waiting, outputs);
    s->waiting_for[sensor] = step;
    s->is_waiting[sensor] = true;
}

bool ll_samples_add(ll_samples *s, int sensor, uint32_t step, const ll_real *y) {
    int first = (int)ll_first_output[sensor];
    int32_t count = ll_sensors[sensor].outputs, t = ll_steps_between(s->step, step);
    ll_real outputs[LL_OUTPUTS];
    for (int i = 0; i < count; i++) outputs[first + i] = y[i] - ll_operating_outputs[first + i];
    if (!ll_are_finite(outputs + first, count)) return false;
    if (has_slot(s, t))
        store(s, sensor, (int)t, outputs);
    else if (t > 0 || !s->is_timed)
        keep_waiting(s, sensor, step, outputs);
    else
        return false;
    return true;
}

static void find_newest(ll_samples *s, int sensor) {
    s->is_new[sensor] = false;
    for (int t = 0; t > s->newest_at[sensor] && t >= -LL_LOOK_BACK; t--) {
        const ll_real *outputs = ll_sample(s, sensor, t);
        if (outputs) {
            copy_outputs(sensor, s->newest, outputs);
            s->newest_at[sensor] = t;
            s->is_new[sensor] = true;
        }
    }
}

void ll_samples_advance(ll_samples *s, uint32_t step) {
    uint32_t steps = step - s->step;
    int elapsed = (int)LL_MIN(steps, (uint32_t)-LL_LONG_AGO);
    if (steps > 2 * LL_SAMPLE_RING) memset(s->is_filled, 0, sizeof s->is_filled);
    s->step = step;
    s->is_timed = true;
    s->head = (s->head + (int)(steps % LL_SAMPLE_RING)) % LL_SAMPLE_RING;
    s->oldest_news = ll_aged(s->oldest_news, elapsed);
    for (int sensor = 0; sensor < LL_SENSORS; sensor++) {
        int32_t t = ll_steps_between(step, s->waiting_for[sensor]);
        if (s->is_waiting[sensor] && has_slot(s, t)) store(s, sensor, (int)t, s->waiting);
        s->is_waiting[sensor] = false;
        s->newest_at[sensor] = ll_aged(s->newest_at[sensor], elapsed);
        find_newest(s, sensor);
    }
}
