/* The Kalman gain that varies in time, for sensors that do not all report in every step.
 *
 * Each output updates the covariance P on its own, so no matrix is inverted. For that, a sensor's
 * outputs are combined into ones whose noises are uncorrelated. P covers the first LL_UNCERTAIN
 * entries of an estimate. Any further ones are certain.
 */
#include "lossyloop.h"

#if LL_UNCERTAIN

#define N LL_UNCERTAIN
/* Of a variance; added to it, so that rounding leaves P positive definite. */
#define ROUNDING (LL_DOUBLE ? (ll_real)1e-13 : (ll_real)1e-6)

/* P = A P A' + W */
void ll_covariance_predict(ll_estimate *e) {
    ll_real AP[N][N];
    for (int i = 0; i < N; i++)
        for (int j = 0; j < N; j++) AP[i][j] = ll_inner(ll_varying_A[i], e->covariance[j], N);
    for (int i = 0; i < N; i++) {
        for (int j = 0; j <= i; j++) {
            ll_real lower = ll_inner(AP[i], ll_varying_A[j], N);
            ll_real upper = ll_inner(AP[j], ll_varying_A[i], N);
            e->covariance[i][j] = e->covariance[j][i] = (lower + upper) / 2 + ll_varying_W[i][j];
        }
        e->covariance[i][i] *= 1 + ROUNDING;
    }
}

/* By one output c x with noise of variance v. Adds its part to the correction of the estimate. */
static void update_by(ll_estimate *e, const ll_real *c, ll_real v, ll_real innovation,
                      ll_real *correction) {
    ll_real Pc[N], k[N];
    for (int i = 0; i < N; i++) Pc[i] = ll_inner(e->covariance[i], c, N);
    ll_real variance = ll_inner(Pc, c, N) + v;
    if (variance <= 0) return; /* a NaN must reach the estimate, so that the controller restarts */
    innovation -= ll_inner(c, correction, N);
    for (int i = 0; i < N; i++) {
        k[i] = Pc[i] / variance;
        correction[i] += k[i] * innovation;
    }
    /* Joseph's form, (I - k c) P (I - k c)' + k v k', in two steps of rank one. */
    for (int i = 0; i < N; i++) {
        ll_real *row = e->covariance[i];
        for (int j = 0; j < N; j++) row[j] -= k[i] * Pc[j];
        ll_real excess = ll_inner(row, c, N) - k[i] * v;
        for (int j = 0; j < N; j++) row[j] -= excess * k[j];
    }
}

/* Updates P, and gives the estimate's correction, which must start at zero. */
void ll_varying_update(ll_estimate *e, const ll_real *innovations, const bool *is_measured,
                       ll_real *correction) {
    ll_real variances[LL_OUTPUTS];
    for (int row = 0; row < LL_OUTPUTS; row++) {
        const ll_real *c = ll_varying_C[row];
        ll_real size = 0;
        for (int i = 0; i < N; i++) size += c[i] * c[i] * e->covariance[i][i];
        variances[row] = ll_varying_variances[row] + ROUNDING * size;
    }
    for (int sensor = 0; sensor < LL_SENSORS; sensor++) {
        if (!is_measured[sensor]) continue;
        for (int32_t row = ll_first_output[sensor]; row < ll_first_output[sensor + 1]; row++) {
            ll_real innovation = ll_inner(ll_decorrelation[row], innovations, LL_OUTPUTS);
            update_by(e, ll_varying_C[row], variances[row], innovation, correction);
        }
    }
}

#endif
