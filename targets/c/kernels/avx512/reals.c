/* The vectors of a kernel machine. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_REALS
#if OB_WIDE
typedef __m512d ob_reals;
#define OB_R(name) _mm512_##name##_pd
#else
typedef __m512 ob_reals;
#define OB_R(name) _mm512_##name##_ps
#endif
#endif
