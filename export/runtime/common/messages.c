#ifndef LOSSYLOOP_H /* a program with sizes of its own may include this file */
#include "lossyloop.h"
#endif

#include <string.h>

#if LL_DOUBLE
typedef uint64_t real_bits;
#define EXPONENT UINT64_C(0x7FF0000000000000)
#else
typedef uint32_t real_bits;
#define EXPONENT UINT32_C(0x7F800000)
#endif

/* On some small parts a double has only 32 bits. Export for those with the precision float. */
typedef char ll_real_has_the_size_of_its_export[sizeof(ll_real) == sizeof(real_bits) ? 1 : -1];

bool ll_are_finite(const ll_real *values, int32_t count) {
    for (int32_t i = 0; i < count; i++) {
        real_bits bits;
        memcpy(&bits, &values[i], sizeof bits);
        if ((bits & EXPONENT) == EXPONENT) return false;
    }
    return true;
}

int32_t ll_steps_between(uint32_t earlier, uint32_t later) {
    uint32_t ahead = later - earlier;
    return ahead <= INT32_MAX ? (int32_t)ahead : -(int32_t)(UINT32_MAX - ahead) - 1;
}
