/* Not each core has the dot product of bytes. */
#if defined(OB_SDOT) && defined(__aarch64__) && defined(__GNUC__) && defined(__linux__)
#define OB_TUNED_CPU_CHECK

static int ob_cpu_supported(void)
{
    uint64_t features;
    __asm__ volatile("mrs %0, id_aa64isar0_el1" : "=r"(features)); /* Linux answers in the register's place */
    return (features >> 44 & 15) != 0;
}
#endif
