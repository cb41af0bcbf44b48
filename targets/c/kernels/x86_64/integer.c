/* Integers are copied in pieces of this many bytes. */
#if defined(__GNUC__) && defined(__x86_64__) && defined(__OPTIMIZE__) && OB_SPECIALIZE
#define OB_PIECE 32
#endif
