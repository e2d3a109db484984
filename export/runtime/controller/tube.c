/* The tube error: the part of the predicted state that chance has caused, which LQR removes.
 *
 *     e(t) = 0.9 ((A - B K) e(t-1) + d(t)),  where d is the state less the one that was expected
 *
 * With delay and packet loss, the state limits apply to the state less this error.
 */
#include "lossyloop.h"

#if LL_TUBE

#include <string.h>

#define KEPT ((ll_real)0.9) /* the nominal trajectory takes over the rest */

void ll_tube_step(ll_tube *tube, const ll_decision *last, ll_situation *s) {
    if (tube->has_decided && s->elapsed == 1) {
        ll_real expected[LL_STATES], before[LL_STATES];
        const ll_real zeros[LL_INPUTS] = {0};
        memcpy(before, tube->error, sizeof before);
        memcpy(expected, tube->state, sizeof expected);
        ll_predict(expected, last->plan, zeros);
        for (int i = 0; i < LL_STATES; i++) {
            ll_real target_move = s->target_offset[i] - tube->target_offset[i];
            ll_real innovation = target_move + s->state[i] - expected[i];
            tube->error[i] = KEPT * (ll_inner(ll_tube_loop[i], before, LL_STATES) + innovation);
        }
    }
    memcpy(tube->state, s->state, sizeof tube->state);
    memcpy(tube->target_offset, s->target_offset, sizeof tube->target_offset);
    tube->has_decided = true;
    memcpy(s->tube_error, tube->error, sizeof s->tube_error);
}

#endif
