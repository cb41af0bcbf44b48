/* Reads float16 weights and points. A table of them is padded, so that a whole vector can always be loaded. */

#if !defined(OB_TUNED_HALF)
/* Below 0x400 the number is denormal. Above, the exponent's bias changes from 15 to 127. */
OB_KERNEL float ob_half(uint16_t half)
{
    const uint32_t size = half & 0x7fffu, sign = (uint32_t)(half & 0x8000u) << 16;
    return ob_from_bits(sign | (size < 0x400u ? ob_bits((float)size / 16777216.0f) : (size << 13) + (112u << 23)));
}
#endif

#if !defined(OB_TUNED_HALVES)
OB_KERNEL ob_vec ob_load_halves(const uint16_t *from)
{
#if defined(OB_TUNED_VECTORS)
    float lanes[OB_LANES];
    for (int i = 0; i < OB_LANES; i++)
        lanes[i] = ob_half(from[i]);
    return ob_load(lanes, OB_LANES);
#else
    ob_vec result;
    for (int i = 0; i < OB_LANES; i++)
        result.lane[i] = ob_half(from[i]);
    return result;
#endif
}
#endif

/* Weights of 2 or 4 bytes each. With 2, the lanes past `count` hold any finite value. */
OB_KERNEL ob_vec ob_load_weights(const void *from, int at, int count, int bytes)
{
    return bytes == 2 ? ob_load_halves((const uint16_t *)from + at) : ob_load((const float *)from + at, count);
}

/* The place `count` values on, where each has so many bytes. */
OB_KERNEL const void *ob_after(const void *from, int count, int bytes) { return (const char *)from + count * bytes; }
