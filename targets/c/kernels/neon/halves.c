/* Loads a vector from float16. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_HALVES
OB_KERNEL ob_vec ob_load_halves(const uint16_t *from)
{
    return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from)));
}
#endif
