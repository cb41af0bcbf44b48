/* The inner loop of integer layers with AVX2. */
#if defined(OB_TUNED_VECTORS) && defined(__AVX2__)
#define OB_TUNED_BLOCK_SUMS

/* Each output has two lanes, which are added at the end. */
OB_KERNEL void ob_block_sums(int32_t *sums, const void *in, const void *weights, int steps, int blocks, int weight_bytes,
                             int value_bytes)
{
    __m256i running[OB_MOST_BLOCKS];
    OB_UNROLL
    for (int block = 0; block < blocks; block++)
        running[block] = _mm256_setzero_si256();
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
            running[block] = _mm256_dpwssd_epi32(running[block], w, x);
#else
            running[block] = _mm256_add_epi32(running[block], _mm256_madd_epi16(w, x));
#endif
        }
    }
    OB_UNROLL
    for (int block = 0; block < blocks; block += 2) {
        __m256i *const to = (__m256i *)(void *)(sums + 4 * block);
        const __m256i pairs = _mm256_hadd_epi32(running[block], block + 1 < blocks ? running[block + 1] : _mm256_setzero_si256());
        _mm256_storeu_si256(to, _mm256_add_epi32(_mm256_loadu_si256(to), _mm256_permute4x64_epi64(pairs, 0xd8)));
    }
}
#endif
