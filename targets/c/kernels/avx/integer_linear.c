/* What it takes to scale a vector of 32-bit sums to 16-bit results. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_INTEGERS
#define ob_clamped(x, low, high) \
    (ob_ints) _mm256_min_epi32(_mm256_max_epi32((__m256i)(x), _mm256_set1_epi32(low)), _mm256_set1_epi32(high))
#define ob_widened_halves(from) (ob_ints) _mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)(const void *)(from)))
#define ob_widened_bytes(from) (ob_ints) _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)(const void *)(from)))
#define ob_store_halves(to, x) \
    _mm_storeu_si128((__m128i *)(void *)(to), \
                     _mm_packs_epi32(_mm256_castsi256_si128((__m256i)(x)), _mm256_extracti128_si256((__m256i)(x), 1)))
#define ob_any(x) (_mm256_movemask_epi8((__m256i)(x)) != 0)
#endif
