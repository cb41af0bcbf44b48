/* The inner loop of integer layers with NEON. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_BLOCK_SUMS

OB_KERNEL void ob_block_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    int32x4_t running[OB_MOST_BLOCKS];
    OB_UNROLL
    for (int block = 0; block < blocks; block++)
        running[block] = vld1q_s32(sums + 4 * block);
    OB_NO_UNROLL
    for (int step = 0; step < steps; step++, weights = ob_after(weights, 16 * blocks, weight_bytes)) {
        int32_t four = 0;
        __builtin_memcpy(&four, ob_after(in, 4 * step, value_bytes), 4);
        const int8x16_t bytes = vreinterpretq_s8_s32(vdupq_n_s32(four));
        const int16x4_t x = value_bytes == 1 ? vget_low_s16(vmovl_s8(vget_low_s8(bytes))) : vld1_s16((const int16_t *)in + 4 * step);
        OB_UNROLL
        for (int block = 0; block < blocks; block++) {
            const void *square = ob_after(weights, 16 * block, weight_bytes);
            const int8x16_t w = vld1q_s8((const int8_t *)square);
#if defined(OB_SDOT)
            if (value_bytes == 1) {
                __asm__(".arch armv8.2-a+dotprod\nsdot %0.4s, %1.16b, %2.16b" : "+w"(running[block]) : "w"(w), "w"(bytes));
                continue;
            }
#endif
            const int16x8_t first = weight_bytes == 1 ? vmovl_s8(vget_low_s8(w)) : vreinterpretq_s16_s8(w);
            const int16x8_t second = weight_bytes == 1 ? vmovl_high_s8(w) : vld1q_s16((const int16_t *)square + 8);
            running[block] = vmlal_high_lane_s16(vmlal_lane_s16(running[block], vget_low_s16(first), x, 0), first, x, 1);
            running[block] = vmlal_high_lane_s16(vmlal_lane_s16(running[block], vget_low_s16(second), x, 2), second, x, 3);
        }
    }
    OB_UNROLL
    for (int block = 0; block < blocks; block++)
        vst1q_s32(sums + 4 * block, running[block]);
}
#endif
