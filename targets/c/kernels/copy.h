/* Kernels that move values of one type. A gather picks `count` of the input's rows. A history puts a sample into a ring of
 * `slots`, and reads `count` samples back from the oldest on, `spacing` apart. A row or a sample has `width` values. */
#define OB_DECLARE_MOVES(suffix, type) \
    OB_KERNEL void ob_copy##suffix(type *out, const type *in, int count); \
    OB_KERNEL void ob_copy_strided##suffix(type *out, int out_step, const type *in, int in_step, int count); \
    OB_KERNEL void ob_fill##suffix(type *out, type value, int count); \
    OB_KERNEL void ob_gather##suffix(type *out, const type *in, const int32_t *rows, int count, int width); \
    OB_KERNEL void ob_history##suffix(type *out, const type *sample, type *ring, uint32_t *next, int width, \
                                      int slots, int count, int spacing)
OB_DECLARE_MOVES(, float);

/* A negative index counts from the end. One out of range gives NaN, which the output's check reports. */
OB_KERNEL void ob_lookup(float *out, const float *table, const float *indices, int count, int rows, int width);
