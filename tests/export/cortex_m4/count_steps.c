/* Linked with --wrap, it prints the instructions of the controller in each step: those of the
 * measurements and ACKs since the last one too. */
#include <stdio.h>

#include "board.h"
#include "lossyloop.h"

bool __real_ll_controller_measure_from(ll_controller *c, int32_t sensor, uint32_t step,
                                       const ll_real *y);
void __real_ll_controller_ack(ll_controller *c, const ll_ack *ack);
void __real_ll_controller_decide(ll_controller *c, uint32_t step);
bool __real_ll_controller_command(const ll_controller *c, int32_t actuator, ll_command *command);

static unsigned long instructions;

#define COUNT(call)                                                                                \
    uint32_t clock = board_clock();                                                                \
    call;                                                                                          \
    instructions += board_instructions_since(clock)

bool __wrap_ll_controller_measure_from(ll_controller *c, int32_t sensor, uint32_t step,
                                       const ll_real *y) {
    COUNT(bool is_taken = __real_ll_controller_measure_from(c, sensor, step, y));
    return is_taken;
}

void __wrap_ll_controller_ack(ll_controller *c, const ll_ack *ack) {
    COUNT(__real_ll_controller_ack(c, ack));
}

void __wrap_ll_controller_decide(ll_controller *c, uint32_t step) {
    COUNT(__real_ll_controller_decide(c, step));
}

bool __wrap_ll_controller_command(const ll_controller *c, int32_t actuator, ll_command *command) {
    COUNT(bool is_sent = __real_ll_controller_command(c, actuator, command));
    if (actuator == LL_ACTUATORS - 1) {
        const ll_decision *d = &c->decision;
        printf("counted %lu %d %d %d\n", instructions, d->iterations, d->softened, d->fell_back);
        instructions = 0;
    }
    return is_sent;
}
