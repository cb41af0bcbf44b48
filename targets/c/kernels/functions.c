/* Element-wise functions, with no call into a maths library. Most polynomials are Taylor series,
 * cut where the next term falls below float32's rounding. Each function passes a NaN on. */

OB_KERNEL ob_vec ob_abs(ob_vec x) { return ob_and(x, 0x7fffffffu); }
OB_KERNEL ob_vec ob_negate(ob_vec x) { return ob_sub(ob_splat(0.0f), x); }
OB_KERNEL ob_vec ob_if_negative(ob_vec x, ob_vec yes, ob_vec no) { return ob_if_less(x, ob_splat(0.0f), yes, no); }
OB_KERNEL ob_vec ob_clip(ob_vec x, float low, float high) { return ob_min(ob_splat(high), ob_max(ob_splat(low), x)); }

/* `terms` starts with the highest power. */
OB_KERNEL ob_vec ob_polynomial(ob_vec x, const float *terms, int count)
{
    ob_vec sum = ob_splat(terms[0]);
    OB_UNROLL
    for (int i = 1; i < count; i++)
        sum = ob_fma(sum, x, ob_splat(terms[i]));
    return sum;
}

/* 2^n for whole n from -126 to 127. Adding 2^23 leaves the biased exponent in the lowest bits. */
OB_KERNEL ob_vec ob_pow2(ob_vec n) { return ob_shift_up(ob_add(n, ob_splat(8388608.0f + 127.0f))); }

/* e^(x - n ln 2) - 1. The first part of ln 2 has so few bits that its product with n is exact. */
OB_KERNEL ob_vec ob_exp_rest(ob_vec x, ob_vec n)
{
    const float terms[] = {1.0f / 5040, 1.0f / 720, 1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f};
    const ob_vec r = ob_fma(n, ob_splat(-3.19461849e-5f), ob_fma(n, ob_splat(-0.693115234375f), x));
    return ob_fma(ob_mul(r, r), ob_polynomial(r, terms, 6), r);
}

/* Results near the denormal range become zero. */
OB_KERNEL ob_vec ob_exp(ob_vec x)
{
    const ob_vec inside = ob_clip(x, -86.0f, 89.0f);
    const ob_vec n = ob_round(ob_mul(inside, ob_splat(1.44269504f)));
    const ob_vec twice = ob_fma(ob_exp_rest(inside, n), ob_splat(2.0f), ob_splat(2.0f));
    return ob_if_less(x, ob_splat(-86.0f), ob_splat(0.0f), ob_mul(twice, ob_pow2(ob_sub(n, ob_splat(1.0f)))));
}

/* e^x - 1 for x up to 80, accurate near zero. */
OB_KERNEL ob_vec ob_expm1(ob_vec x)
{
    const ob_vec inside = ob_clip(x, -80.0f, 80.0f);
    const ob_vec n = ob_round(ob_mul(inside, ob_splat(1.44269504f))), scale = ob_pow2(n);
    return ob_fma(ob_exp_rest(inside, n), scale, ob_sub(scale, ob_splat(1.0f)));
}

/* ln((1 + s) / (1 - s)) for |s| up to 1/3. */
OB_KERNEL ob_vec ob_log_ratio(ob_vec s)
{
    const float terms[] = {2.0f / 13, 2.0f / 11, 2.0f / 9, 2.0f / 7, 2.0f / 5, 2.0f / 3, 2.0f};
    return ob_mul(s, ob_polynomial(ob_mul(s, s), terms, 7));
}

/* x is 2^n times m, with m from 1 / sqrt(2) to sqrt(2). A tiny x is first scaled by 2^24. */
OB_KERNEL ob_vec ob_log(ob_vec x)
{
    const ob_vec one = ob_splat(1.0f), tiny = ob_splat(1e-30f), root2 = ob_splat(1.41421356f);
    const ob_vec normal = ob_if_less(x, tiny, ob_mul(x, ob_splat(16777216.0f)), x);
    const ob_vec bias = ob_if_less(x, tiny, ob_splat(8388608.0f + 151.0f), ob_splat(8388608.0f + 127.0f));
    ob_vec n = ob_sub(ob_or(ob_shift_down(normal), 0x4b000000u), bias);
    ob_vec m = ob_or(ob_and(normal, 0x007fffffu), 0x3f800000u);
    n = ob_if_less(root2, m, ob_add(n, one), n);
    m = ob_if_less(root2, m, ob_mul(m, ob_splat(0.5f)), m);
    ob_vec y = ob_fma(n, ob_splat(0.693147181f), ob_log_ratio(ob_div(ob_sub(m, one), ob_add(m, one))));
    y = ob_if_equal(x, ob_splat(0.0f), ob_splat(-OB_INFINITY), ob_if_negative(x, ob_splat(OB_NAN), y));
    return ob_if_less(x, ob_splat(OB_INFINITY), y, x);
}

/* e^-x is 2^n times a minimax polynomial within 1e-7, taken in pairs for a shorter chain. Below -88, 2^n is infinite. */
OB_KERNEL ob_vec ob_sigmoid(ob_vec x)
{
    const ob_vec one = ob_splat(1.0f), pivot = ob_splat(12582912.0f + 127.0f), inside = ob_clip(x, -89.0f, 40.0f);
    const ob_vec biased = ob_fma(inside, ob_splat(-1.44269504f), pivot);
    const ob_vec r = ob_fma(ob_sub(biased, pivot), ob_splat(0.693147181f), inside), square = ob_mul(r, r);
    const ob_vec high = ob_fma(r, ob_splat(-0.00829028483f), ob_splat(0.0418980973f));
    const ob_vec middle = ob_fma(square, high, ob_fma(r, ob_splat(-0.166676376f), ob_splat(0.499991483f)));
    const ob_vec rest = ob_fma(square, middle, ob_fma(r, ob_splat(-0.999999707f), one));
    return ob_div(one, ob_fma(rest, ob_shift_up(biased), one));
}

#if !defined(OB_TUNED_RATIO)
/* A division, for a `below` of moderate size. */
OB_KERNEL ob_vec ob_ratio(ob_vec above, ob_vec below) { return ob_div(above, below); }
#endif

/* A minimax ratio, within 2.2e-8 of its value before rounding. Past 9, tanh is 1 in float32. */
OB_KERNEL ob_vec ob_tanh(ob_vec x)
{
    const float above[] = {1.3419613e-8f, 2.06611094e-5f, 3.49898683e-3f, 0.133839726f, 1.0f};
    const float below[] = {7.80464291e-7f, 3.29102302e-4f, 2.58901715e-2f, 0.467172951f, 1.0f};
    const ob_vec inside = ob_clip(x, -9.5f, 9.5f), square = ob_mul(inside, inside);
    const ob_vec top = ob_mul(inside, ob_polynomial(square, above, 5));
    return ob_clip(ob_ratio(top, ob_polynomial(square, below, 5)), -1.0f, 1.0f);
}

/* The sigmoid of a recurrent layer's gate, whose error counts against 1 and not against its own value. */
OB_KERNEL ob_vec ob_gate(ob_vec x)
{
    const ob_vec half = ob_splat(0.5f);
    return ob_fma(ob_tanh(ob_mul(x, half)), half, half);
}

/* max(x, 0) + ln(1 + e^-|x|) */
OB_KERNEL ob_vec ob_softplus(ob_vec x)
{
    const ob_vec small = ob_exp(ob_negate(ob_abs(x)));
    return ob_add(ob_max(ob_splat(0.0f), x), ob_log_ratio(ob_div(small, ob_add(small, ob_splat(2.0f)))));
}

/* 1 - erf(|x|), within 1.5e-7: formula 7.1.26 of Abramowitz and Stegun. */
OB_KERNEL ob_vec ob_erf_tail(ob_vec x)
{
    const float terms[] = {1.061405429f, -1.453152027f, 1.421413741f, -0.284496736f, 0.254829592f, 0.0f};
    const ob_vec t = ob_div(ob_splat(1.0f), ob_fma(ob_abs(x), ob_splat(0.3275911f), ob_splat(1.0f)));
    return ob_mul(ob_polynomial(t, terms, 6), ob_exp(ob_negate(ob_mul(x, x))));
}

OB_KERNEL ob_vec ob_erf(ob_vec x)
{
    const float terms[] = {1.0f / 216, -1.0f / 42, 1.0f / 10, -1.0f / 3, 1.0f};
    const ob_vec near_zero = ob_mul(ob_mul(x, ob_splat(1.12837917f)), ob_polynomial(ob_mul(x, x), terms, 5));
    const ob_vec size = ob_sub(ob_splat(1.0f), ob_erf_tail(x));
    return ob_if_less(ob_abs(x), ob_splat(0.35f), near_zero, ob_if_negative(x, ob_negate(size), size));
}

OB_KERNEL ob_vec ob_gelu(ob_vec x)
{
    const ob_vec tail = ob_mul(ob_splat(0.5f), ob_erf_tail(ob_mul(x, ob_splat(0.707106781f))));
    return ob_mul(x, ob_if_negative(x, tail, ob_sub(ob_splat(1.0f), tail)));
}

/* sin(x + phase * pi), for a phase of 0 or 1/2. Past |x| = 25,000 the reduction would lose digits,
 * so the result is NaN there and the step is flagged. */
OB_KERNEL ob_vec ob_sine(ob_vec x, float phase)
{
    const float terms[] = {1.0f / 6227020800.0f, -1.0f / 39916800, 1.0f / 362880, -1.0f / 5040, 1.0f / 120, -1.0f / 6, 1.0f};
    const ob_vec n = ob_round(ob_fma(x, ob_splat(0.318309886f), ob_splat(phase))), turns = ob_sub(n, ob_splat(phase));
    ob_vec r = ob_fma(turns, ob_splat(-3.140625f), x);
    r = ob_fma(turns, ob_splat(-1.50995799e-7f), ob_fma(turns, ob_splat(-9.67502594e-4f), r));
    const ob_vec y = ob_mul(r, ob_polynomial(ob_mul(r, r), terms, 7)), half = ob_mul(n, ob_splat(0.5f));
    return ob_if_less(ob_abs(x), ob_splat(25000.0f), ob_if_equal(half, ob_floor(half), y, ob_negate(y)), ob_splat(OB_NAN));
}

OB_KERNEL ob_vec ob_atan(ob_vec x)
{
    const float terms[] = {1.0f / 17, -1.0f / 15, 1.0f / 13, -1.0f / 11, 1.0f / 9, -1.0f / 7, 1.0f / 5, -1.0f / 3, 1.0f};
    const ob_vec one = ob_splat(1.0f), size = ob_abs(x);
    /* Halving the angle of the smaller of |x| and 1 / |x| brings it under tan(pi / 8). */
    const ob_vec small = ob_if_less(one, size, ob_div(one, size), size);
    const ob_vec t = ob_div(small, ob_add(one, ob_sqrt(ob_fma(small, small, one))));
    ob_vec y = ob_mul(ob_add(t, t), ob_polynomial(ob_mul(t, t), terms, 9));
    y = ob_if_less(one, size, ob_sub(ob_splat(1.57079633f), y), y);
    return ob_if_negative(x, ob_negate(y), y);
}

OB_KERNEL ob_vec ob_activate(ob_vec x, int activation, float a, float b)
{
    switch (activation) {
    case OB_RELU: return ob_max(ob_splat(0.0f), x);
    case OB_LEAKY_RELU: return ob_if_negative(x, ob_mul(x, ob_splat(a)), x);
    case OB_CLIP: return ob_clip(x, a, b);
    case OB_ELU: return ob_if_negative(x, ob_mul(ob_expm1(x), ob_splat(a)), x);
    case OB_SIGMOID: return ob_sigmoid(x);
    case OB_GATE: return ob_gate(x);
    case OB_SILU: return ob_mul(x, ob_sigmoid(x));
    case OB_GELU: return ob_gelu(x);
    case OB_SOFTPLUS: return ob_softplus(x);
    case OB_TANH: return ob_tanh(x);
    case OB_EXP: return ob_exp(x);
    case OB_LOG: return ob_log(x);
    case OB_ERF: return ob_erf(x);
    case OB_SQRT: return ob_sqrt(x);
    case OB_ABS: return ob_abs(x);
    case OB_FLOOR: return ob_floor(x);
    case OB_TRUNCATE: return ob_if_negative(x, ob_negate(ob_floor(ob_negate(x))), ob_floor(x));
    case OB_ROUND: return ob_round(x);
    case OB_SIN: return ob_sine(x, 0.0f);
    case OB_COS: return ob_sine(x, 0.5f);
    case OB_ATAN: return ob_atan(x);
    default: return x;
    }
}

OB_KERNEL ob_vec ob_combine(ob_vec x, ob_vec y, int function)
{
    const ob_vec zero = ob_splat(0.0f), one = ob_splat(1.0f);
    switch (function) {
    case OB_SUBTRACT: return ob_sub(x, y);
    case OB_MULTIPLY: return ob_mul(x, y);
    case OB_DIVIDE: return ob_div(x, y);
    case OB_MINIMUM: return ob_if_equal(x, x, ob_min(x, y), x);
    case OB_MAXIMUM: return ob_if_equal(x, x, ob_max(x, y), x);
    case OB_LESS: return ob_if_less(x, y, one, zero);
    case OB_LESS_EQUAL: return ob_if_less(x, y, one, ob_if_equal(x, y, one, zero));
    case OB_EQUAL: return ob_if_equal(x, y, one, zero);
    case OB_KEEP_IF: return ob_if_equal(y, zero, zero, x);
    case OB_PRELU: return ob_if_negative(x, ob_mul(x, y), x);
    default: return ob_add(x, y);
    }
}
