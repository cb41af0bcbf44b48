/* A spread model's floats and integers take turns in one array. The fence keeps a compiler from moving a store of one
 * type past a load of the other. */
#define OB_AS(type, values) ((type *)(void *)(values))

#if defined(__GNUC__)
#define ob_fence() __asm__ volatile("" ::: "memory")
#else
static void ob_nothing(void) {}
static void (*const volatile ob_fence)(void) = ob_nothing;
#endif
