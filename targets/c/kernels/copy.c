/* Kernels that move values. */

OB_KERNEL void ob_copy(float *out, const float *in, int count)
{
#if defined(OB_COPY_BLOCKS)
    OB_COPY_BLOCKS(out, in, count);
#endif
    const int whole = count - count % OB_LANES;
    for (int i = 0; i < whole; i += OB_LANES)
        ob_store(out + i, ob_load(in + i, OB_LANES), OB_LANES);
    if (count > whole)
        ob_store(out + whole, ob_load(in + whole, count - whole), count - whole);
}

/* These are the same for each type of value. */
#define OB_DEFINE_MOVES(suffix, type) \
    OB_KERNEL void ob_copy_strided##suffix(type *out, int out_step, const type *in, int in_step, int count) \
    { \
        for (int i = 0; i < count; i++) \
            out[i * out_step] = in[i * in_step]; \
    } \
    OB_KERNEL void ob_fill##suffix(type *out, type value, int count) \
    { \
        for (int i = 0; i < count; i++) \
            out[i] = value; \
    } \
    OB_KERNEL void ob_gather##suffix(type *out, const type *in, const int32_t *rows, int count, int width) \
    { \
        for (int i = 0; i < count; i++) \
            ob_copy##suffix(out + i * width, in + rows[i] * width, width); \
    } \
    OB_KERNEL void ob_history##suffix(type *out, const type *sample, type *ring, uint32_t *next, int width, \
                                      int slots, int count, int spacing) \
    { \
        int slot = (int)*next; \
        ob_copy##suffix(ring + slot * width, sample, width); \
        slot = slot + 1 == slots ? 0 : slot + 1; \
        *next = (uint32_t)slot; \
        for (int i = 0; i < count; i++) { \
            ob_copy##suffix(out + i * width, ring + slot * width, width); \
            slot += slot + spacing < slots ? spacing : spacing - slots; \
        } \
    }
OB_DEFINE_MOVES(, float)

OB_KERNEL void ob_lookup(float *out, const float *table, const float *indices, int count, int rows, int width)
{
    for (int i = 0; i < count; i++) {
        if (indices[i] >= (float)-rows && indices[i] < (float)rows)
            ob_copy(out + i * width, table + ((int)indices[i] + ((int)indices[i] < 0 ? rows : 0)) * width, width);
        else
            ob_fill(out + i * width, OB_NAN, width);
    }
}
