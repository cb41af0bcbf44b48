/* Whether this CPU and its operating system run the instructions that this file was compiled to. */
#if !defined(OB_ON_ANY_CPU)
#define OB_ON_ANY_CPU
#endif
OB_ON_ANY_CPU static int ob_cpu_supported(void);
