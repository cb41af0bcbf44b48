/* Uses each macro and function of the header of knee.toml, and prints what the steps return. */
#include <math.h>
#include <stdio.h>

#include "knee.h"

#if KNEE_WARMING_UP != 1 || KNEE_HELD != 2 || KNEE_BAD_INPUT != 4 || KNEE_STALE != 8 || KNEE_SATURATED != 16
#error "a flag has changed its value"
#endif
#if KNEE_INPUTS != 2 || KNEE_OUTPUTS != 1 || KNEE_WINDOW != 6
#error "a size has changed"
#endif

/* These fail to compile if a function changes its type. */
static void (*const reset)(knee_state *) = knee_reset;
static void (*const restart)(knee_state *) = knee_restart;
static int (*const step)(knee_state *, const float *, float *) = knee_step;
static int (*const set_input_scaling)(knee_state *, const float *, const float *) = knee_set_input_scaling;
static int (*const set_output_scaling)(knee_state *, const float *, const float *) = knee_set_output_scaling;
static int (*const cpu_supported)(void) = knee_cpu_supported;
static size_t (*const state_size)(void) = knee_state_size;
static uint64_t (*const hash)(void) = knee_hash;

static knee_state state;
static KNEE_ALIGNED float input[KNEE_INPUTS];

/* The angle is lost for the last five samples. */
static void walk(void)
{
    for (int sample = 0; sample < 20; sample++) {
        float output[KNEE_OUTPUTS];
        input[0] = sample < 15 ? (float)(sample * 7 % 11) - 5 : NAN;
        input[1] = 1 + (float)sample / 50;
        int flags = step(&state, input, output);
        printf("%d %.9g\n", flags, (double)output[0]);
    }
}

int main(void)
{
    const float mean[] = {1, 1.1f}, std[] = {4, 0.3f}, zeros[] = {0, 0};
    if (!cpu_supported() || state_size() != sizeof state || hash() == 0)
        return 1;
    reset(&state);
    walk();
    if (set_input_scaling(&state, mean, zeros) != KNEE_BAD_INPUT)
        return 2;
    if (set_input_scaling(&state, mean, std) != 0 || set_output_scaling(&state, mean, std) != 0)
        return 3;
    restart(&state);
    walk();
    return 0;
}
