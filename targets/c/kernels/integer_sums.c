/* The inner loop of integer layers in plain C. */

/* One value of 1 or 2 bytes. */
OB_KERNEL int32_t ob_whole(const void *from, int at, int bytes)
{
    return bytes == 1 ? (int32_t)((const int8_t *)from)[at] : (int32_t)((const int16_t *)from)[at];
}

OB_KERNEL void ob_plain_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    const uint8_t orders[3][16] = {OB_SQUARE_ORDER_1_1, OB_SQUARE_ORDER_1_2, OB_SQUARE_ORDER_2_2};
    const uint8_t *const order = orders[weight_bytes + value_bytes - 2];
    OB_NO_UNROLL
    for (int block = 0; block < blocks; block++, sums += 4) {
        int32_t running[4] = {sums[0], sums[1], sums[2], sums[3]};
        OB_NO_UNROLL
        for (int step = 0; step < steps; step++) {
            const void *square = ob_after(weights, 16 * (OB_LANES == 1 ? block * steps + step : step * blocks + block), weight_bytes);
            OB_UNROLL
            for (int i = 0; i < 16; i++)
                running[i % 4] += ob_whole(in, 4 * step + i / 4, value_bytes) * ob_whole(square, order[i % 4 * 4 + i / 4], weight_bytes);
        }
        for (int n = 0; n < 4; n++)
            sums[n] = running[n];
    }
}

#if !defined(OB_TUNED_BLOCK_SUMS)
#define ob_block_sums ob_plain_sums
#endif
