/* The activations. Some take the numbers `a` and `b`: a slope, or the two ends of a clip. */
enum {
    OB_IDENTITY, OB_RELU, OB_LEAKY_RELU, OB_CLIP, OB_ELU, OB_SIGMOID, OB_SILU, OB_GELU, OB_SOFTPLUS, OB_TANH,
    OB_EXP, OB_LOG, OB_ERF, OB_SQRT, OB_ABS, OB_FLOOR, OB_TRUNCATE, OB_ROUND, OB_SIN, OB_COS, OB_ATAN, OB_GATE
};
#define OB_UNUSED 0.0f /* in the place of such a number */

/* The functions of two values. */
enum {
    OB_ADD, OB_SUBTRACT, OB_MULTIPLY, OB_DIVIDE, OB_MINIMUM, OB_MAXIMUM, OB_LESS, OB_LESS_EQUAL, OB_EQUAL,
    OB_KEEP_IF, OB_PRELU
};
