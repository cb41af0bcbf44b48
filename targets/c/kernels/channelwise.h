/* Kernels that keep channels apart. Each gives one position, from `taps_y` by `taps_x` positions of the input. The weights
 * have 2 or 4 `bytes`. */
OB_KERNEL void ob_depthwise(float *out, const float *in, const void *weights, const float *bias, int channels,
                            int taps_y, int stride_y, int taps_x, int stride_x, int activation, float a, float b, int bytes);
OB_KERNEL void ob_pool(float *out, const float *in, int channels, int taps_y, int stride_y, int taps_x, int stride_x,
                       int function);
/* Combines `count` adjacent values into one. */
OB_KERNEL void ob_reduce(float *out, const float *in, int count, int function);
/* The place of the first of the largest values, or NaN if a value is NaN. */
OB_KERNEL void ob_argmax(float *out, const float *in, int count, int stride);
