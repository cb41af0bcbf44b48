/* `ob_table`, eight values at a time. It ends with the plain loop, as in one function both share their constants. */
#if defined(OB_TUNED_VECTORS) && defined(__AVX2__)
#define OB_TUNED_TABLE
OB_SHARED int ob_table(int16_t *out, const int16_t *in, int count, const int16_t *table, int32_t first, int segments, int shift)
{
    int32_t ends = 0, i = 0;
    /* One gathered word holds both ends of a segment. */
    const __m256i last = _mm256_set1_epi32((segments << shift) - 1), half = _mm256_set1_epi32(1 << shift >> 1);
    const __m256i shifts = _mm256_set1_epi32(shift);
    for (; i + 8 <= count; i += 8) {
        const __m256i given = _mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)(const void *)(in + i)));
        const __m256i moved = _mm256_sub_epi32(given, _mm256_set1_epi32(first));
        const __m256i x = _mm256_min_epi32(_mm256_max_epi32(moved, _mm256_setzero_si256()), last);
        const __m256i pair = _mm256_i32gather_epi32((const int *)(const void *)table, _mm256_srlv_epi32(x, shifts), 2);
        const __m256i below = _mm256_srai_epi32(_mm256_slli_epi32(pair, 16), 16);
        const __m256i rise = _mm256_sub_epi32(_mm256_srai_epi32(pair, 16), below);
        const __m256i part = _mm256_mullo_epi32(rise, _mm256_and_si256(x, _mm256_set1_epi32((1 << shift) - 1)));
        const __m256i y = _mm256_add_epi32(below, _mm256_srav_epi32(_mm256_add_epi32(part, half), shifts));
        ends |= _mm256_movemask_epi8(_mm256_cmpeq_epi32(_mm256_abs_epi32(y), _mm256_set1_epi32(OB_LARGEST))) != 0;
        _mm_storeu_si128((__m128i *)(void *)(out + i), _mm_packs_epi32(_mm256_castsi256_si128(y), _mm256_extracti128_si256(y, 1)));
    }
    OB_NO_UNROLL
    for (; i < count; i++) {
        const int32_t x = ob_between(in[i] - first, 0, ((int32_t)segments << shift) - 1);
        const int32_t below = table[x >> shift], rise = table[(x >> shift) + 1] - below;
        const int32_t y = below + ob_shifted(rise * (x & (((int32_t)1 << shift) - 1)), shift);
        ends |= ob_is_at_end(y);
        out[i] = (int16_t)y;
    }
    return ends * OB_SATURATED;
}
#endif
