/* Starts the board, and counts instructions by its SysTick timer. */
#include "board.h"

#include <stdlib.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define LARGEST_TICK 0xFFFFFFu

/* The timer runs at 25 MHz, and under `-icount shift=5` an instruction takes 32 ns. */
#define TICK_NS 40
#define INSTRUCTION_NS 32

extern char stack_top[];
void _start(void);

static void reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20; /* turns the FPU on */
    __asm__ volatile("dsb; isb");
    SYSTICK_RELOAD = LARGEST_TICK;
    SYSTICK_CONTROL = 5; /* on, by the processor's clock */
    _start();
}

static void fault(void) { _Exit(99); }

static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors __attribute__((section(".vectors"), used)) = {stack_top, {reset, fault, fault}};

uint32_t board_clock(void) { return SYSTICK_VALUE; }

unsigned long board_instructions_since(uint32_t clock) {
    return ((clock - SYSTICK_VALUE) & LARGEST_TICK) * TICK_NS / INSTRUCTION_NS;
}
