/* What it takes to scale a vector of 32-bit sums to 16-bit results. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_INTEGERS
#define ob_clamped(x, low, high) vminq_s32(vmaxq_s32(x, vdupq_n_s32(low)), vdupq_n_s32(high))
#define ob_widened_halves(from) vmovl_s16(vld1_s16(from))
#define ob_widened_bytes(from) vmovl_s16(vget_low_s16(vmovl_s8(vld1_s8((const int8_t *)(from)))))
#define ob_store_halves(to, x) vst1_s16(to, vmovn_s32(x))
#define ob_any(x) (vminvq_s32(x) != 0)
#endif
