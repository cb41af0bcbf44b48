/* Dense layers and convolutions on a core without vectors. All layers share one loop, which then stays in the
 * flash's small cache.
 *
 * The weights are packed as panels of 16 outputs, then one each of 8, 4, 2 and 1 as the width needs. A panel is
 * in the order in which a row is read. */
OB_KERNEL void ob_scalar_linear(float *out, const float *in, const void *weights, const float *bias,
                                const ob_linear_plan *plan, float a, float b);
