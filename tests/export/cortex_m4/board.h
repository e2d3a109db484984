#include <stdint.h>

uint32_t board_clock(void);
/* Up to 20 million. About 5 of them are these two calls' own. */
unsigned long board_instructions_since(uint32_t clock);
