/* Loads a vector from float16. Each CPU with AVX2 has this conversion, so it needs no flag of its own. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_HALVES
OB_KERNEL ob_vec ob_load_halves(const uint16_t *from)
{
    ob_vec result;
    __asm__("vcvtph2ps %1, %0" : "=x"(result) : "m"(*(const __m128i_u *)(const void *)from));
    return result;
}
#endif
