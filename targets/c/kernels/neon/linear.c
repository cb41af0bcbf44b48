/* Matrix products with NEON. */
#if defined(OB_TUNED_VECTORS)
#define OB_ACCUMULATES_FOUR
#if defined(__clang__)
#define OB_UNROLL_DOT_PRODUCT _Pragma("clang loop unroll_count(10)")
#endif

/* Four steps along the depth. One load brings four inputs, and each multiply-add picks its lane. */
OB_KERNEL void ob_accumulate_four(ob_vec *sums, int chains, const float *in, int in_stride, const void *weights,
                                  int step, int rows, int vectors, int bytes)
{
    ob_vec x[OB_MAX_SUMS];
    OB_UNROLL
    for (int r = 0; r < rows; r++)
        x[r] = vld1q_f32(in + r * in_stride);
    OB_UNROLL
    for (int k = 0; k < 4; k++) {
        OB_UNROLL
        for (int v = 0; v < vectors; v++) {
            const ob_vec w = ob_load_weights(weights, k * step + v * OB_LANES, OB_LANES, bytes);
            OB_UNROLL
            for (int r = 0; r < rows; r++) {
                ob_vec *const sum = sums + (k % chains * rows + r) * vectors + v;
                *sum = vfmaq_n_f32(*sum, w, x[r][k]);
            }
        }
    }
}
#endif
