/* Square roots with no call into a maths library, which a compiler would make under its default flags. */

/* Newton's method, for a core that has no instruction. Halving the exponent gives a start within 7 %. */
OB_SHARED double ob_soft_wide_root(double x)
{
    union {
        double value;
        uint64_t bits;
    } root;
    if (!(x > 0 && x <= 1.7976931348623157e308))
        return x < 0 ? (double)OB_NAN : x;
    const int tiny = x < 1e-300;
    x = tiny ? x * 18446744073709551616.0 : x; /* 2^64 */
    root.value = x;
    root.bits = (root.bits >> 1) + (UINT64_C(1023) << 51);
    for (int i = 0; i < 4; i++)
        root.value = 0.5 * (root.value + x / root.value);
    return tiny ? root.value / 4294967296.0 : root.value;
}

/* One bit at a time, and so rounded as an instruction would. */
OB_SHARED float ob_soft_root(float x)
{
    if (ob_bits(x) - 1 >= 0x7f7fffffu) /* zero, negative, infinite or NaN */
        return x < 0.0f ? OB_NAN : x;
    const int tiny = ob_bits(x) < 0x00800000u;
    const uint32_t bits = ob_bits(tiny ? x * 16777216.0f : x), exponent = (bits >> 23) + (tiny ? 103 : 127);
    uint32_t rest = ((bits & 0x007fffffu) | 0x00800000u) << (1 + exponent % 2), twice = 0;
    for (uint32_t bit = 1u << 24; bit; bit >>= 1, rest <<= 1) {
        if (twice + bit <= rest) {
            rest -= twice + bit;
            twice += 2 * bit;
        }
    }
    return ob_from_bits(((exponent / 2 - 1) << 23) + (twice / 2 + 1) / 2);
}

/* A 64-bit CPU has the instructions, and with these flags the compiler uses nothing else. */
#if defined(__GNUC__) && defined(__NO_MATH_ERRNO__) && defined(__OPTIMIZE__) && __SIZEOF_POINTER__ == 8
#define ob_plain_root __builtin_sqrtf
#define ob_plain_wide_root __builtin_sqrt
#else
#define ob_plain_root ob_soft_root
#define ob_plain_wide_root ob_soft_wide_root
#endif

#if !defined(OB_TUNED_ROOT)
#define ob_root ob_plain_root
#endif
#if !defined(OB_TUNED_WIDE_ROOT)
#define ob_wide_root ob_plain_wide_root
#endif
