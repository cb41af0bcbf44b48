/* Plain C runs on any CPU. */
#if !defined(OB_TUNED_CPU_CHECK)
static int ob_cpu_supported(void) { return 1; }
#endif
