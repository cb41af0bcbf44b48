/* The vectors of a kernel machine. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_REALS
#if OB_WIDE
typedef float64x2_t ob_reals;
#define OB_NEON(name) v##name##_f64
#else
typedef float32x4_t ob_reals;
#define OB_NEON(name) v##name##_f32
#endif
#define OB_R(name) ob_neon_##name
#define ob_neon_set1 OB_NEON(dupq_n)
#define ob_neon_loadu OB_NEON(ld1q)
#define ob_neon_storeu OB_NEON(st1q)
#define ob_neon_add OB_NEON(addq)
#define ob_neon_sub OB_NEON(subq)
#define ob_neon_mul OB_NEON(mulq)
#define ob_neon_div OB_NEON(divq)
#define ob_neon_min OB_NEON(minq)
#define ob_neon_max OB_NEON(maxq)
#define ob_neon_sqrt OB_NEON(sqrtq)
#define ob_neon_fmadd(a, b, c) OB_NEON(fmaq)(c, a, b)
#endif
