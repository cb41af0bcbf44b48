/* steps: compiled by onbeat from signal steps alone.
 *
 * It includes 20 signal steps.
 * A new result comes once in 8 steps; between them it is held.
 * Its work is spread over those steps, so it is of the window one hop earlier.
 * A step takes one sample, and returns the model's result on the last 15.
 * mass is fixed to 70.
 * It is meant to run at 100 Hz.
 * Input samples: 3
 *   0: angle
 *   1: belt
 *   2: force
 * Output features: 8x2, with time on axis 0
 *   0: mixed_0
 *   1: mixed_1
 */
#ifndef ONBEAT_STEPS_H
#define ONBEAT_STEPS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define STEPS_INPUTS 3 /* floats that a step takes: all inputs in order, each row-major */
#define STEPS_OUTPUTS 16
#define STEPS_WINDOW 15 /* samples that the model's input spans */

/* A step returns 0 or these flags. The output is finite in each case. */
#define STEPS_WARMING_UP 1 /* the window is not full yet; the output is zero */
#define STEPS_HELD 2       /* no new result is due; the output is the last one */
#define STEPS_BAD_INPUT 4  /* an input is NaN or infinite; its last good value is used (a forest takes NaN as missing) */
#define STEPS_STALE 8      /* an input has had no good value yet or none for too long, or strides stopped; the output is zero */
#define STEPS_SATURATED 16 /* the output met its limits or overflowed, and is clamped */

#if defined(__GNUC__)
#define STEPS_ALIGNED __attribute__((aligned(64)))
#elif defined(_MSC_VER)
#define STEPS_ALIGNED __declspec(align(64))
#else
#define STEPS_ALIGNED
#endif

/* History and scratch. The caller owns it: two legs are two states. */
typedef struct {
    STEPS_ALIGNED float loop0_scratch[16];
    float spread_scratch[80];
    float scratch[65];
    float signal_step_3_butterworth_carried[2];
    float signal_step_7_derivative_carried[1];
    float signal_step_4_sections_carried[1];
    float signal_step_16_formula_carried[4];
    float signal_step_4_sections_carried2[1];
    float signal_step_4_sections_carried3[2];
    float signal_step_1_gait_phase_carried[1];
    float signal_step_1_gait_phase_carried2[1];
    float signal_step_1_gait_phase_carried3[1];
    float signal_step_1_gait_phase_carried4[1];
    float signal_step_1_gait_phase_carried5[1];
    float signal_step_2_stance_phase_carried[1];
    float signal_step_2_stance_phase_carried2[1];
    float signal_step_2_stance_phase_carried3[1];
    float signal_step_2_stance_phase_carried4[1];
    float signal_step_2_stance_phase_carried5[1];
    float signal_step_2_stance_phase_carried6[1];
    float signal_step_14_ag_ratio_carried[1];
    float signal_step_18_decimate_carried[8];
    float signal_step_1_gait_phase_carried6[1];
    float signal_step_18_decimate_carried2[1];
    float window_carried[1];
    float schedule_carried[1];
    float samples_last_good[3];
    uint32_t samples_age[3];
    float signal_step_3_butterworth_ring[4];
    uint32_t signal_step_3_butterworth_next[1];
    float signal_step_7_derivative_ring[2];
    uint32_t signal_step_7_derivative_next[1];
    float signal_step_5_fir_ring[2];
    uint32_t signal_step_5_fir_next[1];
    float signal_step_16_formula_ring[16];
    uint32_t signal_step_16_formula_next[1];
    float signal_step_6_moving_mean_ring[3];
    uint32_t signal_step_6_moving_mean_next[1];
    float signal_step_8_delay_ring[3];
    uint32_t signal_step_8_delay_next[1];
    float signal_step_14_ag_ratio_ring[4];
    uint32_t signal_step_14_ag_ratio_next[1];
    float window_ring[8];
    uint32_t window_next[1];
    uint32_t spread_slices_left[1];
    uint32_t spread_flags[1];
    float spread_held[16];
    uint32_t spread_status[1];
} steps_state;

/* Call before the first step, and after a break in the signal. */
void steps_reset(steps_state *state);
int steps_step(steps_state *state, const float *input, float *output);
/* As a reset, but keeps any scaling that firmware has set. */
void steps_restart(steps_state *state);

/* Returns 0 if this CPU lacks instructions that the functions above use. Call it once at start-up. */
int steps_cpu_supported(void);
/* sizeof(steps_state), for callers that do not read this header. */
size_t steps_state_size(void);
/* Of this model's C source, so that firmware can tell which model it holds. */
uint64_t steps_hash(void);

#ifdef __cplusplus
}
#endif

#endif
