/* Entry points for the Open-Source Leg's CompiledController. knee_osl.py holds the same structs.
 * That class passes no state, so this library holds one. */
#include "knee.h"

typedef struct {
    float angle;
    float speed;
} knee_osl_inputs;

typedef struct {
    float torque;
    int32_t flags;
} knee_osl_outputs;

static knee_state state;

void knee_osl_init(void) { knee_reset(&state); }

void knee_osl_main(const knee_osl_inputs *inputs, knee_osl_outputs *outputs)
{
    outputs->flags = knee_step(&state, (const float *)inputs, (float *)outputs);
}
