/* The matrix product with vectors. The weights are packed as panels of `tile_vectors` vectors across the outputs, each in
 * the order in which a row is read. The last `narrow` outputs would leave a vector mostly empty, so their weights follow
 * one output after another and are multiplied along the depth. */
enum { OB_MAX_SUMS = 28, OB_FORWARDS = 0 };

/* `backwards` reads the weights from their end. A loop that turns at each step starts on those still in the cache. */
OB_KERNEL void ob_linear(float *out, const float *in, const void *weights, const float *bias,
                         const ob_linear_plan *plan, float a, float b, int backwards);
