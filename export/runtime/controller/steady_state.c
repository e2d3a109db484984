/* The steady state that gives a setpoint: (A - I) x + B u + E d = 0 and track x = setpoint.
 *
 * Where several do, it is the one of least x'Qx + u'Ru within the bounds and limits. A point is x
 * and u side by side. Points and setpoints count from the operating point.
 */
#include "lossyloop.h"

#if LL_SETPOINTS

#include <math.h>

#define POINT (LL_STATES + LL_INPUTS)
#define ROUNDING (LL_DOUBLE ? (ll_real)1e-8 : (ll_real)2e-6) /* of a point's size */

/* By how much each entry may be off through rounding alone. */
static void find_tolerances(const ll_real *point, ll_real *tolerances) {
    ll_real size = 0;
    for (int i = 0; i < POINT; i++) {
        ll_real origin = i < LL_STATES ? ll_operating_state[i] : ll_operating_input[i - LL_STATES];
        ll_real entry = LL_MATH(fabs)(origin + point[i]) / ll_point_units[i];
        size = LL_MAX(size, entry);
    }
    for (int i = 0; i < POINT; i++) tolerances[i] = ROUNDING * size * ll_point_units[i];
}

/* By how much an entry is beyond its bound or limit. */
static ll_real excess(const ll_real *point, int i) {
    return LL_MATH(fabs)(point[i] - ll_clip(point[i], ll_point_lower[i], ll_point_upper[i]));
}

#if LL_FREE_DIRECTIONS
/* The cheapest move into the bounds that keeps the setpoint, if there is one.
 *
 * A move v costs |v|^2, and changes entry i by ll_free_reach[i] times ll_free_rows[i] v.
 */
static void move_inside(ll_real *point) {
    ll_real tolerances[POINT], lower[POINT], upper[POINT], v[LL_FREE_DIRECTIONS], distance = 0;
    find_tolerances(point, tolerances);
    for (int i = 0; i < POINT; i++) {
        if (excess(point, i) <= tolerances[i]) continue;
        if (ll_free_reach[i] <= 0) return;
        distance = LL_MAX(distance, excess(point, i) / ll_free_reach[i]);
    }
    if (distance <= 0) return;
    for (int i = 0; i < POINT; i++) {
        ll_real unit = ll_free_reach[i] * distance;
        lower[i] = unit > 0 ? (ll_point_lower[i] - point[i]) / unit : -(ll_real)INFINITY;
        upper[i] = unit > 0 ? (ll_point_upper[i] - point[i]) / unit : (ll_real)INFINITY;
    }
    if (!ll_least_distance(ll_free_rows, POINT, LL_FREE_DIRECTIONS, lower, upper, v)) return;
    for (int i = 0; i < POINT; i++) {
        ll_real along = ll_inner(ll_free_rows + i * LL_FREE_DIRECTIONS, v, LL_FREE_DIRECTIONS);
        point[i] += ll_free_reach[i] * distance * along;
    }
}
#endif

/* If no allowed point gives the setpoint, it ignores the bounds. `disturbances` may be NULL. */
void ll_steady_state(const ll_real *setpoint, const ll_real *disturbances, ll_real *point) {
    for (int i = 0; i < POINT; i++) {
        point[i] = ll_inner(ll_per_setpoint[i], setpoint, LL_SETPOINTS);
        if (disturbances)
            point[i] += ll_inner(ll_per_disturbance[i], disturbances, LL_DISTURBANCES);
    }
#if LL_FREE_DIRECTIONS
    move_inside(point);
#endif
}

/* Whether a point is allowed, and gives the setpoint. */
bool ll_steady_state_holds(const ll_real *setpoint, const ll_real *point) {
    ll_real tolerances[POINT];
    find_tolerances(point, tolerances);
    for (int i = 0; i < POINT; i++)
        if (excess(point, i) > tolerances[i]) return false;
    for (int row = 0; row < LL_SETPOINTS; row++) {
        ll_real miss = ll_inner(ll_track[row], point, LL_STATES) - setpoint[row];
        ll_real allowed = ROUNDING * LL_MATH(fabs)(ll_operating_setpoint[row] + setpoint[row]);
        for (int i = 0; i < LL_STATES; i++)
            allowed += LL_MATH(fabs)(ll_track[row][i]) * tolerances[i];
        if (LL_MATH(fabs)(miss) > allowed) return false;
    }
    return true;
}

#endif
