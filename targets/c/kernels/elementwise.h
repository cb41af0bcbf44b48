/* Element-wise layers. `out` may be the same array as an input. An input with a step of 0 is one value for all. */
OB_KERNEL void ob_unary(float *out, const float *in, int count, int activation, float a, float b);
OB_KERNEL void ob_binary(float *out, const float *x, int x_step, const float *y, int y_step, int count,
                         int function, int activation, float a, float b);
