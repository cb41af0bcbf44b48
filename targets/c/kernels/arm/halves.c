/* Bit 1 of __ARM_FP says that the FPU converts float16. */
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP) && __ARM_FP & 2
#define OB_TUNED_HALF
OB_KERNEL float ob_half(uint16_t half)
{
    float value = ob_from_bits(half);
    __asm__("vcvtb.f32.f16 %0, %0" : "+t"(value));
    return value;
}
#endif
