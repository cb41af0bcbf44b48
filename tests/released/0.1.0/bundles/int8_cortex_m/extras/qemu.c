/* The test firmware on QEMU's MPS2 boards. A port to a real board changes the two byte functions. */
#include "knee_serve.h"

#define UART_DATA OBS_REGISTER(0x40004000)
#define UART_STATE OBS_REGISTER(0x40004004)
#define UART_CONTROL OBS_REGISTER(0x40004008)
#define UART_DIVIDER OBS_REGISTER(0x40004010)

static int read_byte(void) { return UART_STATE & 2 ? (int)(UART_DATA & 0xff) : -1; }

static void write_byte(uint8_t value)
{
    while (UART_STATE & 1) {
    }
    UART_DATA = value;
}

extern uint32_t stack_top[], zeros_start[], zeros_end[];

void start(void)
{
#if defined(__ARM_FP)
    OBS_REGISTER(0xe000ed88) = 15u << 20; /* turns the FPU on */
    __asm__ volatile("dsb\nisb" : : : "memory");
#endif
    for (volatile uint32_t *word = zeros_start; word < zeros_end; word++)
        *word = 0;
    UART_DIVIDER = 16;
    UART_CONTROL = 3;
    (void)UART_DATA; /* QEMU passes no input on until this is read */
    void (*volatile serve)(int (*)(void), void (*)(uint8_t)) = knee_serve; /* its frame may save FPU registers */
    serve(read_byte, write_byte);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*reset)(void);
} vectors = {stack_top, start};
