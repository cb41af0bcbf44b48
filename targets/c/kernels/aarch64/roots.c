/* Each aarch64 core has instructions for square roots. */
#if defined(__GNUC__) && defined(__aarch64__)
#define OB_TUNED_ROOT
#define OB_TUNED_WIDE_ROOT
#define ob_root __builtin_sqrtf
#define ob_wide_root __builtin_sqrt
#endif
