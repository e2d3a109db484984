/* The arithmetic that the controller's stages share. */
#include "lossyloop.h"

int ll_aged(int t, int elapsed) { return LL_MAX(t - elapsed, LL_LONG_AGO); }

/* A NaN stays one, so that the controller finds it and does not take it for a bound. */
ll_real ll_clip(ll_real value, ll_real least, ll_real most) {
    return value < least ? least : value > most ? most : value;
}

ll_real ll_inner(const ll_real *a, const ll_real *b, int count) {
    ll_real sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* Compensated summation. `carry` keeps what rounding left out, so no small increment is lost. */
void ll_accumulate(ll_real *sums, ll_real *carry, const ll_real *increments, int count) {
    for (int i = 0; i < count; i++) {
        ll_real owed = increments[i] + carry[i];
        volatile ll_real sum = sums[i] + owed; /* or -ffast-math would simplify the carry away */
        volatile ll_real added = sum - sums[i];
        sums[i] = sum;
        carry[i] = owed - added;
    }
}

#if !LL_LAW
/* change = (A - I) x + B (u - u_steady). A - I keeps the digits of a pole near 1. */
void ll_state_change(const ll_real *x, const ll_real *u, const ll_real *u_steady, ll_real *change) {
    for (int i = 0; i < LL_STATES; i++) {
        ll_real sum = 0;
        for (int j = 0; j < LL_STATES; j++) sum += ll_A_less_I[i][j] * x[j];
        for (int j = 0; j < LL_INPUTS; j++) sum += ll_B[i][j] * (u[j] - u_steady[j]);
        change[i] = sum;
    }
}

void ll_predict(ll_real *x, const ll_real *u, const ll_real *u_steady) {
    ll_real change[LL_STATES];
    ll_state_change(x, u, u_steady, change);
    for (int i = 0; i < LL_STATES; i++) x[i] += change[i];
}
#endif
