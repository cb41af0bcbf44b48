/* knee: compiled by onbeat from a model of ONNX, opset 17, from an unknown exporter.
 *
 * A step takes one sample, and returns the model's result on the last 6.
 * It is meant to run at 100 Hz.
 * Input x: 2
 *   0: angle [deg]
 *   1: speed
 * Output y: 1
 *   0: torque [N.m]
 */
#ifndef ONBEAT_KNEE_H
#define ONBEAT_KNEE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define KNEE_INPUTS 2 /* floats that a step takes: all inputs in order, each row-major */
#define KNEE_OUTPUTS 1
#define KNEE_WINDOW 6 /* samples that the model's input spans */

/* A step returns 0 or these flags. The output is finite in each case. */
#define KNEE_WARMING_UP 1 /* the window is not full yet; the output is zero */
#define KNEE_HELD 2       /* no new result is due; the output is the last one */
#define KNEE_BAD_INPUT 4  /* an input is NaN or infinite; its last good value is used (a forest takes NaN as missing) */
#define KNEE_STALE 8      /* an input has had no good value yet or none for too long, or strides stopped; the output is zero */
#define KNEE_SATURATED 16 /* the output met its limits or overflowed, and is clamped */

#if defined(__GNUC__)
#define KNEE_ALIGNED __attribute__((aligned(64)))
#elif defined(_MSC_VER)
#define KNEE_ALIGNED __declspec(align(64))
#else
#define KNEE_ALIGNED
#endif

/* History and scratch. The caller owns it: two legs are two states. */
typedef struct {
    KNEE_ALIGNED float scratch[16];
    float x_last_good[2];
    uint32_t x_age[2];
    uint32_t x_samples[1];
    float input_scaling_ring[6];
    uint32_t input_scaling_next[1];
    float first_ring[8];
    uint32_t first_next[1];
    float input_mean[2];
    float input_std[2];
    float output_mean[1];
    float output_std[1];
} knee_state;

/* Call before the first step, and after a break in the signal. */
void knee_reset(knee_state *state);
int knee_step(knee_state *state, const float *input, float *output);
/* As a reset, but keeps any scaling that firmware has set. */
void knee_restart(knee_state *state);
/* Sets the 2 means and standard deviations of the inputs, and restarts. A reset brings the defaults back.
 * Returns BAD_INPUT, and changes nothing, unless all are finite and each deviation is usable. */
int knee_set_input_scaling(knee_state *state, const float *mean, const float *std);
/* Sets the 1 means and standard deviations of the outputs, and restarts. A reset brings the defaults back.
 * Returns BAD_INPUT, and changes nothing, unless all are finite and each deviation is usable. */
int knee_set_output_scaling(knee_state *state, const float *mean, const float *std);

/* Returns 0 if this CPU lacks instructions that the functions above use. Call it once at start-up. */
int knee_cpu_supported(void);
/* sizeof(knee_state), for callers that do not read this header. */
size_t knee_state_size(void);
/* Of this model's C source, so that firmware can tell which model it holds. */
uint64_t knee_hash(void);

#ifdef __cplusplus
}
#endif

#endif
