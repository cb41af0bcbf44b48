/* One step of a recursive filter on each channel. `out` takes the result, then the next state.
 *
 * A section is b0, b1, b2, a1, a2 and a sign, in powers of z - sign. Each state then changes by a small step, which
 * float32 holds to its full precision where a pole lies close to the unit circle. */
OB_KERNEL void ob_sections(float *out, const float *in, const float *state, const float *numbers, int sections,
                           int channels);
