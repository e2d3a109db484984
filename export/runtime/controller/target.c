/* The target: the steady state that gives the setpoint, in spite of any constant disturbance. */
#include "lossyloop.h"

#include <string.h>

#define POINT (LL_STATES + LL_INPUTS)

#if LL_SETPOINTS

/* The row of the schedule for a step. It never goes back, so it stays the last after a wrap. */
static int32_t row_at(uint32_t step, int32_t row) {
    int32_t end = LL_SCHEDULE_ROWS;
    while (end - row > 1) {
        int32_t middle = row + (end - row) / 2;
        if (step >= (uint32_t)ll_schedule_starts[middle])
            row = middle;
        else
            end = middle;
    }
    return row;
}

bool ll_target_set(ll_target *target, const ll_real *setpoint) {
    ll_real offsets[LL_SETPOINTS], point[POINT];
    for (int i = 0; i < LL_SETPOINTS; i++) offsets[i] = setpoint[i] - ll_operating_setpoint[i];
    if (!ll_are_finite(offsets, LL_SETPOINTS)) return false;
    ll_steady_state(offsets, NULL, point);
    if (!ll_are_finite(point, POINT) || !ll_steady_state_holds(offsets, point)) return false;
    memcpy(target->setpoint, offsets, sizeof offsets);
    memcpy(target->set_point, point, sizeof point);
    target->is_set = true;
    return true;
}

static void move(ll_target *target, const ll_situation *s) {
    int32_t row = target->row = row_at(s->step, target->row);
#if LL_DISTURBANCES
    const ll_real *setpoint = target->is_set ? target->setpoint : ll_schedule_setpoints[row];
    ll_steady_state(setpoint, s->estimate + LL_STATES, target->point);
#else
    const ll_real *point = target->is_set ? target->set_point : ll_schedule_points[row];
    memcpy(target->point, point, sizeof target->point);
#endif
    target->is_chosen = true;
    target->chosen_at = s->step;
}

/* It moves only once in an interval of the kind. */
const ll_real *ll_target_choose(ll_target *target, ll_situation *s) {
    if (!target->is_chosen || s->step / LL_TARGET_PERIOD != target->chosen_at / LL_TARGET_PERIOD)
        move(target, s);
    s->target_step = target->chosen_at;
    s->target_row = target->row;
    if (LL_PREVIEW && !target->is_set)
        s->looks_ahead = row_at(target->chosen_at + LL_PREVIEW, target->row) != target->row;
    return target->point;
}

#endif

#if LL_PREVIEW
/* Where the target will be so many steps after the plan's start, from where it is: x, then u. */
void ll_target_ahead(const ll_situation *s, int ahead, ll_real *point) {
    int32_t row = row_at(s->target_step + (uint32_t)ahead, s->target_row);
    for (int i = 0; i < POINT; i++)
        point[i] = ll_schedule_points[row][i] - ll_schedule_points[s->target_row][i];
}
#endif

void ll_target_step(ll_controller *c, ll_situation *s) {
#if LL_SETPOINTS
    const ll_real *point = ll_target_choose(&c->target, s);
#else
    const ll_real point[POINT] = {0};
    (void)c;
#endif
    for (int i = 0; i < LL_STATES; i++) {
        s->target_offset[i] = point[i];
        s->target_state[i] = ll_operating_state[i] + point[i];
        s->state[i] = s->estimate[i] - point[i];
    }
    for (int i = 0; i < LL_INPUTS; i++)
        s->target_input[i] = ll_operating_input[i] + point[LL_STATES + i];
}
