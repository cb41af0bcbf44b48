/* The check of the CPU must not use the instructions that it checks for. */
#if defined(__x86_64__) && defined(__GNUC__) && defined(__AVX2__)
#define OB_ON_ANY_CPU __attribute__((target("no-avx,no-bmi,no-bmi2")))
#endif
