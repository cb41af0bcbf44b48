/* A convolution of size 3 in half the products, by Winograd's method. It needs no padded copy of its input. */
typedef struct {
    int in_rows, before, rows, depth, width, activation;
} ob_winograd_plan;

/* `product` is for one point: a block of tiles by a part of the depth, which stay in the first-level cache. The
 * weights are [part, point], each packed for it. `room` takes the points' inputs and sums. */
OB_KERNEL void ob_winograd(float *out, const float *in, float *room, const float *weights, const float *bias,
                           const ob_linear_plan *product, const ob_winograd_plan *plan, float a, float b);
