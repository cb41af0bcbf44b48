/* Integers are copied in pieces of this many bytes. */
#if defined(__GNUC__) && defined(__ARM_FEATURE_UNALIGNED)
#define OB_PIECE 4
#endif
