/* Copies 16 floats at a time through the FPU's registers. It moves its three arguments on, and leaves the rest. */
#if defined(__GNUC__) && defined(__thumb2__) && defined(__ARM_FP)
#define OB_COPY_BLOCKS(out, in, count) \
    OB_NO_UNROLL \
    for (; count >= 16; count -= 16) \
        __asm__ volatile("vldmia %1!, {s0-s15}\nvstmia %0!, {s0-s15}" : "+r"(out), "+r"(in) : : "memory", \
                         "d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7")
#endif
