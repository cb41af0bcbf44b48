/* A row times a computed matrix, divided by 2^shift. */
OB_KERNEL int ob_integer_product(int16_t *out, const int16_t *row, const int16_t *matrix, int depth, int width, int shift);
/* The results are shares of 2^14. `scores` is room for `count` of them. */
OB_KERNEL void ob_integer_softmax(int16_t *out, const int16_t *in, int32_t *scores, int count, int32_t multiplier, int shift);

typedef struct {
    int queries, depth, keys, width, bias_stride;
    int32_t multiplier;
    int shift;
} ob_attention_plan;

/* One head. `bands` holds each query's first key and its count of keys. `bias` holds only those, or is NULL. */
OB_KERNEL int ob_integer_attention(int16_t *out, const int16_t *queries, const int16_t *keys, const int16_t *values,
                                   int32_t *scores, const uint16_t *bands, const int32_t *bias, const ob_attention_plan *plan);
