/* Square roots by the FPU. Bit 2 of __ARM_FP says that it has floats, and bit 3 that it has doubles. */
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP)
#if __ARM_FP & 4
#define OB_TUNED_ROOT
OB_KERNEL float ob_root(float x) { __asm__("vsqrt.f32 %0, %0" : "+t"(x)); return x; }
#endif
#if __ARM_FP & 8
#define OB_TUNED_WIDE_ROOT
OB_KERNEL double ob_wide_root(double x) { __asm__("vsqrt.f64 %P0, %P0" : "+w"(x)); return x; }
#endif
#endif
