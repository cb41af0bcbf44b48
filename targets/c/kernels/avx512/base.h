/* Without their instructions, wide vectors would take minutes to compile if each kernel were inlined. */
#if !defined(__AVX512F__)
#define OB_SPECIALIZE 0
#endif
