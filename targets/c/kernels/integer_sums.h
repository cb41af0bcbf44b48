/* The inner loop of integer layers: adds the products of `4 * steps` values and `blocks` of four outputs to `sums`.
 *
 * The weights come as squares of four outputs by four values. A core with vectors has all blocks' squares for one
 * step together, and one without has all of a block's. OB_SQUARE_ORDER_n_m gives the place in a square of each
 * output's four weights, for weights of n and values of m bytes. */
enum { OB_MOST_BLOCKS = 16 };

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
        int32_t own[4] = {sums[0], sums[1], sums[2], sums[3]};
        OB_NO_UNROLL
        for (int step = 0; step < steps; step++) {
            const void *square = ob_after(weights, 16 * (OB_LANES == 1 ? block * steps + step : step * blocks + block), weight_bytes);
            OB_UNROLL
            for (int i = 0; i < 16; i++)
                own[i % 4] += ob_whole(in, 4 * step + i / 4, value_bytes) * ob_whole(square, order[i % 4 * 4 + i / 4], weight_bytes);
        }
        for (int n = 0; n < 4; n++)
            sums[n] = own[n];
    }
}

#if defined(OB_TUNED) && defined(__AVX2__)
/* Each output has two lanes, which are added at the end. */
OB_KERNEL void ob_block_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    __m256i own[OB_MOST_BLOCKS];
    OB_UNROLL
    for (int block = 0; block < blocks; block++)
        own[block] = _mm256_setzero_si256();
    OB_NO_UNROLL
    for (int step = 0; step < steps; step++, weights = ob_after(weights, 16 * blocks, weight_bytes)) {
        int64_t four = 0;
        __builtin_memcpy(&four, ob_after(in, 4 * step, value_bytes), value_bytes == 1 ? 4 : 8);
        const __m256i x = value_bytes == 1 ? _mm256_cvtepi8_epi16(_mm_set1_epi32((int)four)) : _mm256_set1_epi64x(four);
        OB_UNROLL
        for (int block = 0; block < blocks; block++) {
            const __m256i w = weight_bytes == 1 ? _mm256_cvtepi8_epi16(_mm_loadu_si128((const __m128i *)weights + block))
                                                : _mm256_loadu_si256((const __m256i *)weights + block);
#if defined(__AVX512VNNI__) && defined(__AVX512VL__)
            own[block] = _mm256_dpwssd_epi32(own[block], w, x);
#else
            own[block] = _mm256_add_epi32(own[block], _mm256_madd_epi16(w, x));
#endif
        }
    }
    OB_UNROLL
    for (int block = 0; block < blocks; block += 2) {
        __m256i *const to = (__m256i *)(void *)(sums + 4 * block);
        const __m256i pairs = _mm256_hadd_epi32(own[block], block + 1 < blocks ? own[block + 1] : _mm256_setzero_si256());
        _mm256_storeu_si256(to, _mm256_add_epi32(_mm256_loadu_si256(to), _mm256_permute4x64_epi64(pairs, 0xd8)));
    }
}

#elif defined(OB_NEON)
OB_KERNEL void ob_block_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    int32x4_t own[OB_MOST_BLOCKS];
    OB_UNROLL
    for (int block = 0; block < blocks; block++)
        own[block] = vld1q_s32(sums + 4 * block);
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
                __asm__(".arch armv8.2-a+dotprod\nsdot %0.4s, %1.16b, %2.16b" : "+w"(own[block]) : "w"(w), "w"(bytes));
                continue;
            }
#endif
            const int16x8_t first = weight_bytes == 1 ? vmovl_s8(vget_low_s8(w)) : vreinterpretq_s16_s8(w);
            const int16x8_t second = weight_bytes == 1 ? vmovl_high_s8(w) : vld1q_s16((const int16_t *)square + 8);
            own[block] = vmlal_high_lane_s16(vmlal_lane_s16(own[block], vget_low_s16(first), x, 0), first, x, 1);
            own[block] = vmlal_high_lane_s16(vmlal_lane_s16(own[block], vget_low_s16(second), x, 2), second, x, 3);
        }
    }
    OB_UNROLL
    for (int block = 0; block < blocks; block++)
        vst1q_s32(sums + 4 * block, own[block]);
}

#elif defined(OB_SMLAD) && defined(__GNUC__) && defined(__ARM_FEATURE_DSP) && defined(__ARM_FEATURE_UNALIGNED)
/* SXTB16 widens bytes 0 and 2 of a word, or 1 and 3, and SMLAD adds both products. LDRD needs a whole word's address. */
#define OB_WIDE_VALUES "ldr %[x], [%[in]], #4\nldr %[y], [%[in]], #4\n"
#define OB_ALIGNED_VALUES "ldrd %[x], %[y], [%[in]], #8\n"
#define OB_BYTE_VALUES "ldr %[y], [%[in]], #4\nsxtb16 %[x], %[y]\nsxtb16 %[y], %[y], ror #8\n"
#define OB_TWO_WORDS "ldrd %[u], %[v], [%[w]], #8\n"
#define OB_ADD_PAIRS(sum, first, second) \
    "smlad %[" sum "], %[" first "], %[x], %[" sum "]\nsmlad %[" sum "], %[" second "], %[y], %[" sum "]\n"
#define OB_ADD_BYTES(sum, word) "sxtb16 %[t], %[" word "]\nsxtb16 %[" word "], %[" word "], ror #8\n" OB_ADD_PAIRS(sum, "t", word)
#define OB_BYTE_WEIGHTS \
    OB_TWO_WORDS OB_ADD_BYTES("a", "u") OB_ADD_BYTES("b", "v") OB_TWO_WORDS OB_ADD_BYTES("c", "u") OB_ADD_BYTES("d", "v")
#define OB_ADD_HALVES(sum) OB_TWO_WORDS OB_ADD_PAIRS(sum, "u", "v")
#define OB_WIDE_WEIGHTS OB_ADD_HALVES("a") OB_ADD_HALVES("b") OB_ADD_HALVES("c") OB_ADD_HALVES("d")

/* An odd count of steps enters the loop at its second half. */
#define OB_SUM_LOOP(step) \
    __asm__(".syntax unified\ntst %[n], #1\nbne 2f\n1: " step "2: " step "subs %[n], %[n], #2\nbgt 1b\n" \
            : [a] "+r"(sums[0]), [b] "+r"(sums[1]), [c] "+r"(sums[2]), [d] "+r"(sums[3]), [in] "+r"(values), \
              [w] "+r"(weights), [n] "+r"(left), [x] "=&r"(x), [y] "=&r"(y), [u] "=&r"(u), [v] "=&r"(v), [t] "=&r"(t) \
            : : "cc", "memory")

OB_KERNEL void ob_block_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    OB_NO_UNROLL
    for (; blocks > 0; blocks--, sums += 4) {
        const void *values = in;
        int32_t left = steps, x, y, u, v, t;
        if (weight_bytes == 2)
            OB_SUM_LOOP(OB_WIDE_VALUES OB_WIDE_WEIGHTS);
        else if (value_bytes == 2 && !((uintptr_t)in & 3))
            OB_SUM_LOOP(OB_ALIGNED_VALUES OB_BYTE_WEIGHTS);
        else if (value_bytes == 2)
            OB_SUM_LOOP(OB_WIDE_VALUES OB_BYTE_WEIGHTS);
        else
            OB_SUM_LOOP(OB_BYTE_VALUES OB_BYTE_WEIGHTS);
    }
}

#elif !defined(OB_SMLAD) && OB_LANES == 1 && defined(__GNUC__) && defined(__thumb__) && !defined(__thumb2__)
/* A Cortex-M0+ computes in eight registers only, but can add to the others. A word holds four outputs' weights. */
#define OB_ADD_TO(sum) "muls %[t], %[x], %[t]\nadd %[" sum "], %[t]\n"
#define OB_ONE_VALUE(offset) \
    "ldrh %[x], [%[in], #" offset "]\nsxth %[x], %[x]\nldmia %[w]!, {%[u]}\n" \
    "sxtb %[t], %[u]\n" OB_ADD_TO("a") "asrs %[t], %[u], #24\n" OB_ADD_TO("d") "rev16 %[u], %[u]\n" \
    "sxtb %[t], %[u]\n" OB_ADD_TO("b") "asrs %[t], %[u], #24\n" OB_ADD_TO("c")

OB_KERNEL void ob_block_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    if (weight_bytes != 1 || value_bytes != 2) {
        ob_plain_sums(sums, in, weights, steps, blocks, weight_bytes, value_bytes);
        return;
    }
    OB_NO_UNROLL
    for (; blocks > 0; blocks--, sums += 4) {
        const void *values = in;
        int32_t a = sums[0], b = sums[1], c = sums[2], d = sums[3], left = steps, x, u, t;
        __asm__(".syntax unified\n1: " OB_ONE_VALUE("0") OB_ONE_VALUE("2") OB_ONE_VALUE("4") OB_ONE_VALUE("6")
                "adds %[in], #8\nsubs %[n], #1\nbgt 1b\n"
                : [a] "+h"(a), [b] "+h"(b), [c] "+h"(c), [d] "+h"(d), [in] "+l"(values), [w] "+l"(weights), [n] "+l"(left),
                  [x] "=&l"(x), [u] "=&l"(u), [t] "=&l"(t)
                : : "cc", "memory");
        sums[0] = a, sums[1] = b, sums[2] = c, sums[3] = d;
    }
}

#else
#define ob_block_sums ob_plain_sums
#endif
