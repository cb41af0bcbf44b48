/* Makes a tiny model read its inputs from memory again. A broadcast from there is one instruction, and from a register two. */
#if defined(OB_FAINT_INPUTS) && defined(__AVX2__) && defined(__GNUC__)
#define OB_AFTER_INPUT() __asm__ volatile("" : : : "memory")
#endif
