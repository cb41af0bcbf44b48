/* Without their instructions, wide vectors would take minutes to compile if each kernel were inlined. */
#if !defined(__FMA__)
#define OB_SPECIALIZE 0
#endif
