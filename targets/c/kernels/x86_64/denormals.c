/* An x86 core may take a hundred times as long over a denormal number, which each decaying signal passes through. So a
 * step takes them as zero, and puts the caller's mode back.
 *
 * That switch would be a third of a tiny model's step. Without a state, it is needed only where one of the OB_FAINT_INPUTS
 * inputs is faint: under 2^-40, and not zero. */
#if defined(OB_FLUSHES) && defined(__x86_64__) && defined(__GNUC__)
#define OB_TUNED_DENORMALS

OB_KERNEL int ob_needs_flushing(const float *input)
{
#if defined(OB_FAINT_INPUTS)
    const ob_vec zero = ob_splat(0.0f);
    int found = 0;
    OB_UNROLL
    for (int i = 0; i < OB_FAINT_INPUTS; i += OB_LANES) {
        const ob_vec size = ob_abs(ob_load(input + i, ob_smaller(OB_FAINT_INPUTS - i, OB_LANES)));
        const ob_vec nan_unless_zero = ob_if_less(zero, size, ob_splat(OB_NAN), zero);
        found |= ob_has_nan(ob_if_less(size, ob_splat(1.0f / 1099511627776.0f), nan_unless_zero, zero));
    }
    return found;
#else
    (void)input;
    return 1;
#endif
}

OB_KERNEL int32_t ob_flush_denormals(const float *input)
{
    if (!OB_RARELY(ob_needs_flushing(input)))
        return -1;
    uint32_t before;
    __asm__ volatile("stmxcsr %0" : "=m"(before));
    const uint32_t flushing = before | 0x8040u; /* flush to zero, and denormals are zero */
    __asm__ volatile("ldmxcsr %0" : : "m"(flushing) : "memory");
    return (int32_t)(before & 0x7fffffffu);
}

OB_KERNEL void ob_restore_mode(int32_t before)
{
    if (OB_RARELY(before >= 0))
        __asm__ volatile("ldmxcsr %0" : : "m"(before) : "memory");
}
#endif
