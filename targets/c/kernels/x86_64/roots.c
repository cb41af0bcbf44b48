/* Square roots by their instructions, where the compiler's flags would let it call the maths library. */
#if defined(__GNUC__) && defined(__x86_64__) && !(defined(__NO_MATH_ERRNO__) && defined(__OPTIMIZE__))
#define OB_TUNED_ROOT
#define OB_TUNED_WIDE_ROOT
OB_KERNEL float ob_root(float x) { __asm__("sqrtss %0, %0" : "+x"(x)); return x; }
OB_KERNEL double ob_wide_root(double x) { __asm__("sqrtsd %0, %0" : "+x"(x)); return x; }
#endif
