/* Loads a vector from float16. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_HALVES
OB_KERNEL ob_vec ob_load_halves(const uint16_t *from)
{
    return _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i *)(const void *)from));
}
#endif
