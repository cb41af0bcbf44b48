/* Entry points for the Open-Source Leg's CompiledController. cycles_osl.py holds the same structs.
 * That class passes no state, so this library holds one. */
#include "cycles.h"

typedef struct {
    float angle;
    float force;
} cycles_osl_inputs;

typedef struct {
    float features[6];
    int32_t flags;
} cycles_osl_outputs;

static cycles_state state;

void cycles_osl_init(void) { cycles_reset(&state); }

void cycles_osl_main(const cycles_osl_inputs *inputs, cycles_osl_outputs *outputs)
{
    outputs->flags = cycles_step(&state, (const float *)inputs, (float *)outputs);
}
