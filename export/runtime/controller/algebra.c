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

#if !LL_LAW
/* x += (A - I) x + B (u - u_steady). A - I keeps the digits of a pole near 1. */
void ll_predict(ll_real *x, const ll_real *u, const ll_real *u_steady) {
    ll_real change[LL_STATES];
    for (int i = 0; i < LL_STATES; i++) {
        ll_real sum = 0;
        for (int j = 0; j < LL_STATES; j++) sum += ll_A_less_I[i][j] * x[j];
        for (int j = 0; j < LL_INPUTS; j++) sum += ll_B[i][j] * (u[j] - u_steady[j]);
        change[i] = sum;
    }
    for (int i = 0; i < LL_STATES; i++) x[i] += change[i];
}
#endif
