/* Whether this CPU and its operating system run the instructions that this file was compiled to. */
#if defined(__x86_64__) && defined(__GNUC__) && defined(__AVX2__)
#define OB_ON_ANY_CPU __attribute__((target("no-avx,no-bmi,no-bmi2")))

OB_ON_ANY_CPU static int ob_cpu_supported(void)
{
#if defined(__AVX512F__)
    const uint32_t extensions = 1u << 5 | 1u << 16, saved_registers = 0xe6;
#else
    const uint32_t extensions = 1u << 5, saved_registers = 0x06;
#endif
    const uint32_t fma_xsave_avx = 1u << 12 | 1u << 27 | 1u << 28;
    uint32_t a, b, c, d;
    __asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(1), "c"(0));
    if ((c & fma_xsave_avx) != fma_xsave_avx)
        return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & saved_registers) != saved_registers)
        return 0;
    __asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(7), "c"(0));
#if defined(__AVX512VNNI__) && defined(__AVX512VL__)
    if (!(c >> 11 & b >> 31 & 1))
        return 0;
#endif
    return (b & extensions) == extensions;
}

#elif defined(OB_SDOT) && defined(__aarch64__) && defined(__GNUC__) && defined(__linux__)
#define OB_ON_ANY_CPU
static int ob_cpu_supported(void)
{
    uint64_t features;
    __asm__ volatile("mrs %0, id_aa64isar0_el1" : "=r"(features)); /* Linux answers in the register's place */
    return (features >> 44 & 15) != 0;
}

#else
#define OB_ON_ANY_CPU
static int ob_cpu_supported(void) { return 1; }
#endif
