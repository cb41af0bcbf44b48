/* Reads float16 weights and points. A table of them is padded, so that a whole vector can always be loaded. */

OB_KERNEL float ob_half(uint16_t half)
{
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP) && __ARM_FP & 2
    float value = ob_from_bits(half);
    __asm__("vcvtb.f32.f16 %0, %0" : "+t"(value));
    return value;
#else
    const uint32_t size = half & 0x7fffu, sign = (uint32_t)(half & 0x8000u) << 16;
    return ob_from_bits(sign | (size < 0x400u ? ob_bits((float)size / 16777216.0f) : (size << 13) + (112u << 23)));
#endif
}

/* Each CPU with AVX2 has this conversion, so it needs no flag of its own. */
OB_KERNEL ob_vec ob_load_halves(const uint16_t *from)
{
    ob_vec result;
#if defined(OB_NEON)
    result = vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from)));
#elif defined(OB_TUNED) && OB_LANES == 16
    result = _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i *)(const void *)from));
#elif defined(OB_TUNED)
    __asm__("vcvtph2ps %1, %0" : "=x"(result) : "m"(*(const uint16_t(*)[8])from));
#else
    for (int i = 0; i < OB_LANES; i++)
        result.lane[i] = ob_half(from[i]);
#endif
    return result;
}

/* Of 2 or 4 bytes each. With 2, the lanes past `count` hold any finite value. */
OB_KERNEL ob_vec ob_load_weights(const void *from, int at, int count, int bytes)
{
    return bytes == 2 ? ob_load_halves((const uint16_t *)from + at) : ob_load((const float *)from + at, count);
}

OB_KERNEL const void *ob_after(const void *from, int count, int bytes) { return (const char *)from + count * bytes; }
