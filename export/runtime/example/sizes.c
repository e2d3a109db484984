/* Prints the RAM that each end keeps between steps. */
#include "lossyloop.h"

#include <stdio.h>

int main(void) {
#if LL_HAS_CONTROLLER
    printf("ll_controller  %lu bytes\n", (unsigned long)sizeof(ll_controller));
#endif
    printf("ll_actuator    %lu bytes\n", (unsigned long)sizeof(ll_actuator));
    printf("ll_command     %lu bytes\n", (unsigned long)sizeof(ll_command));
    return 0;
}
