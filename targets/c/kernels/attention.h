/* The softmax of `count` adjacent values. */
OB_KERNEL void ob_softmax(float *out, const float *in, int count);

/* One head. A few queries at a time see the band of keys from their entry in `starts` on, so that no whole
 * matrix of scores exists. `bias` holds only that band. The last tile overlaps the one before it. */
OB_KERNEL void ob_attention(float *out, const float *queries, const float *keys, const float *values, float *scores,
                            const int32_t *starts, const float *bias, int bias_stride, const float *zeros,
                            const ob_linear_plan *to_scores, const ob_linear_plan *to_out, int query_count, float scale);
