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
    root.value = x = tiny ? x * 18446744073709551616.0 : x;
    root.bits = (root.bits >> 1) + (UINT64_C(1023) << 51);
    for (int i = 0; i < 4; i++)
        root.value = 0.5 * (root.value + x / root.value);
    return tiny ? root.value / 4294967296.0 : root.value;
}

/* One bit at a time, and so rounded as an instruction would. */
OB_SHARED float ob_soft_root(float x)
{
    if (ob_bits(x) - 1 >= 0x7f7fffffu)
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

#if defined(__GNUC__) && defined(__x86_64__) && !(defined(__NO_MATH_ERRNO__) && defined(__OPTIMIZE__))
OB_KERNEL float ob_root(float x) { __asm__("sqrtss %0, %0" : "+x"(x)); return x; }
OB_KERNEL double ob_wide_root(double x) { __asm__("sqrtsd %0, %0" : "+x"(x)); return x; }
#elif defined(__GNUC__) && defined(__arm__)
#if defined(__ARM_FP) && __ARM_FP & 4
OB_KERNEL float ob_root(float x) { __asm__("vsqrt.f32 %0, %0" : "+t"(x)); return x; }
#else
#define ob_root ob_soft_root
#endif
#if defined(__ARM_FP) && __ARM_FP & 8
OB_KERNEL double ob_wide_root(double x) { __asm__("vsqrt.f64 %P0, %P0" : "+w"(x)); return x; }
#else
#define ob_wide_root ob_soft_wide_root
#endif
#elif defined(__GNUC__)
#define ob_root __builtin_sqrtf
#define ob_wide_root __builtin_sqrt
#else
#define ob_root sqrtf
#define ob_wide_root sqrt
#endif
