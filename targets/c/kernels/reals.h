/* The number type of a kernel machine: float32, or float64 where OB_WIDE is 1. */
#if OB_WIDE
typedef double ob_real;
#else
typedef float ob_real;
#endif
