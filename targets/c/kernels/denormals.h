/* On a core that is slow over denormal numbers, a step takes them as zero. The first function returns the caller's
 * floating-point mode, or -1 if it leaves that alone. The second puts the mode back. */
OB_KERNEL int32_t ob_flush_denormals(const float *input);
OB_KERNEL void ob_restore_mode(int32_t before);
