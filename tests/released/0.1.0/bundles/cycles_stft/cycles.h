/* cycles: compiled by onbeat from signal steps alone.
 *
 * It includes 2 signal steps.
 * A new result comes once in a stride; between them it is held.
 * It is meant to run at 100 Hz.
 * Input samples: 2
 *   0: angle
 *   1: force
 * Output features: 2x3, with time on axis 0
 *   0: angle_0
 *   1: angle_1
 *   2: angle_2
 */
#ifndef ONBEAT_CYCLES_H
#define ONBEAT_CYCLES_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CYCLES_INPUTS 2 /* floats that a step takes: all inputs in order, each row-major */
#define CYCLES_OUTPUTS 6
#define CYCLES_WINDOW 1 /* samples that the model's input spans */

/* A step returns 0 or these flags. The output is finite in each case. */
#define CYCLES_WARMING_UP 1 /* the window is not full yet; the output is zero */
#define CYCLES_HELD 2       /* no new result is due; the output is the last one */
#define CYCLES_BAD_INPUT 4  /* an input is NaN or infinite; its last good value is used (a forest takes NaN as missing) */
#define CYCLES_STALE 8      /* an input has had no good value yet or none for too long, or strides stopped; the output is zero */
#define CYCLES_SATURATED 16 /* the output met its limits or overflowed, and is clamped */

#if defined(__GNUC__)
#define CYCLES_ALIGNED __attribute__((aligned(64)))
#elif defined(_MSC_VER)
#define CYCLES_ALIGNED __declspec(align(64))
#else
#define CYCLES_ALIGNED
#endif

/* History and scratch. The caller owns it: two legs are two states. */
typedef struct {
    CYCLES_ALIGNED float scratch[260];
    float signal_step_1_cycles_carried[1];
    float signal_step_1_cycles_carried2[1];
    float signal_step_1_cycles_carried3[1];
    float signal_step_1_cycles_carried4[1];
    float signal_step_1_cycles_carried5[1];
    float schedule_carried[1];
    float window_carried[1];
    float samples_last_good[2];
    uint32_t samples_age[2];
    float signal_step_1_cycles_ring[201];
    uint32_t signal_step_1_cycles_next[1];
    float signal_step_1_cycles_ring2[8];
    uint32_t signal_step_1_cycles_next2[1];
    float signal_step_2_stft_held[6];
    uint32_t signal_step_2_stft_status[1];
} cycles_state;

/* Call before the first step, and after a break in the signal. */
void cycles_reset(cycles_state *state);
int cycles_step(cycles_state *state, const float *input, float *output);
/* As a reset, but keeps any scaling that firmware has set. */
void cycles_restart(cycles_state *state);

/* Returns 0 if this CPU lacks instructions that the functions above use. Call it once at start-up. */
int cycles_cpu_supported(void);
/* sizeof(cycles_state), for callers that do not read this header. */
size_t cycles_state_size(void);
/* Of this model's C source, so that firmware can tell which model it holds. */
uint64_t cycles_hash(void);

#ifdef __cplusplus
}
#endif

#endif
