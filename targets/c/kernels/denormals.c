/* Here the floating-point mode stays as the caller set it. */
#if !defined(OB_TUNED_DENORMALS)
OB_KERNEL int32_t ob_flush_denormals(const float *input)
{
    (void)input;
    return -1;
}

OB_KERNEL void ob_restore_mode(int32_t before) { (void)before; }
#endif
