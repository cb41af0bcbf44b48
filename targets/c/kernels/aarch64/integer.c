/* Integers are copied in pieces of this many bytes. */
#if defined(__GNUC__) && defined(__aarch64__) && defined(__OPTIMIZE__) && OB_SPECIALIZE
#define OB_PIECE 32
#elif defined(__GNUC__) && defined(__ARM_FEATURE_UNALIGNED)
#define OB_PIECE 4
#endif
