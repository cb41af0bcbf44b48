/* cycles: compiled by onbeat from signal steps alone.
 *
 * It includes 2 signal steps.
 * A new result comes once in a stride; between them it is held.
 * It is meant to run at 100 Hz.
 * Input samples: 2
 *   0: angle
 *   1: force
 * Output features: 2x3, with time on axis 0
 *   0: angle_0
 *   1: angle_1
 *   2: angle_2
 */
#ifndef ONBEAT_CYCLES_H
#define ONBEAT_CYCLES_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CYCLES_INPUTS 2 /* floats that a step takes: all inputs in order, each row-major */
#define CYCLES_OUTPUTS 6
#define CYCLES_WINDOW 1 /* samples that the model's input spans */

/* A step returns 0 or these flags. The output is finite in each case. */
#define CYCLES_WARMING_UP 1 /* the window is not full yet; the output is zero */
#define CYCLES_HELD 2       /* no new result is due; the output is the last one */
#define CYCLES_BAD_INPUT 4  /* an input is NaN or infinite; its last good value is used (a forest takes NaN as missing) */
#define CYCLES_STALE 8      /* an input has had no good value yet or none for too long, or strides stopped; the output is zero */
#define CYCLES_SATURATED 16 /* the output met its limits or overflowed, and is clamped */

#if defined(__GNUC__)
#define CYCLES_ALIGNED __attribute__((aligned(64)))
#elif defined(_MSC_VER)
#define CYCLES_ALIGNED __declspec(align(64))
#else
#define CYCLES_ALIGNED
#endif

/* History and scratch. The caller owns it: two legs are two states. */
typedef struct {
    CYCLES_ALIGNED float scratch[260];
    float signal_step_1_cycles_carried[1];
    float signal_step_1_cycles_carried2[1];
    float signal_step_1_cycles_carried3[1];
    float signal_step_1_cycles_carried4[1];
    float signal_step_1_cycles_carried5[1];
    float schedule_carried[1];
    float window_carried[1];
    float samples_last_good[2];
    uint32_t samples_age[2];
    float signal_step_1_cycles_ring[201];
    uint32_t signal_step_1_cycles_next[1];
    float signal_step_1_cycles_ring2[8];
    uint32_t signal_step_1_cycles_next2[1];
    float signal_step_2_stft_held[6];
    uint32_t signal_step_2_stft_status[1];
} cycles_state;

/* Call before the first step, and after a break in the signal. */
void cycles_reset(cycles_state *state);
int cycles_step(cycles_state *state, const float *input, float *output);
/* As a reset, but keeps any scaling that firmware has set. */
void cycles_restart(cycles_state *state);

/* Returns 0 if this CPU lacks instructions that the functions above use. Call it once at start-up. */
int cycles_cpu_supported(void);
/* sizeof(cycles_state), for callers that do not read this header. */
size_t cycles_state_size(void);
/* Of this model's C source, so that firmware can tell which model it holds. */
uint64_t cycles_hash(void);

#ifdef __cplusplus
}
#endif

#endif

#define OB_LANES 4
#define OB_ALIGNED CYCLES_ALIGNED
#define OB_FLUSHES 1

/* Kernels are inlined into the step with constant sizes, so each layer gets loops made for it. */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math: it removes the checks that keep the output finite."
#endif

/* Arduino builds for size, which would leave the loops as they are written. */
#if defined(ARDUINO) && defined(__OPTIMIZE_SIZE__) && !defined(__clang__)
#pragma GCC optimize("O2")
#endif

/* Wide vectors without their instructions would take minutes to compile that way. */
#if (OB_LANES == 8 && !defined(__FMA__)) || (OB_LANES == 16 && !defined(__AVX512F__))
#define OB_SPECIALIZE 0
#else
#define OB_SPECIALIZE 1
#endif

#if defined(__GNUC__) && defined(__OPTIMIZE__) && OB_SPECIALIZE
#define OB_KERNEL static inline __attribute__((always_inline, unused))
#elif defined(__GNUC__)
#define OB_KERNEL static inline __attribute__((unused))
#else
#define OB_KERNEL static inline
#endif

#if defined(__GNUC__)
#define OB_RARE static __attribute__((noinline, cold, unused))
#define OB_SHARED static __attribute__((noinline, unused))
#define OB_RARELY(condition) __builtin_expect(!!(condition), 0)
#else
#define OB_RARE static
#define OB_SHARED static
#define OB_RARELY(condition) (condition)
#endif

/* Accumulators stay in registers only if the loops over them are unrolled. */
#if defined(__clang__) && OB_SPECIALIZE
#pragma clang diagnostic ignored "-Wpass-failed"
#define OB_UNROLL _Pragma("clang loop unroll(full)")
#define OB_NO_UNROLL _Pragma("clang loop unroll(disable)")
#elif defined(__GNUC__) && __GNUC__ >= 8 && OB_SPECIALIZE
#define OB_UNROLL _Pragma("GCC unroll 32")
#define OB_NO_UNROLL _Pragma("GCC unroll 1")
#else
#define OB_UNROLL
#define OB_NO_UNROLL
#endif

#define OB_FLOAT_MAX 3.40282347e+38f
#if defined(__GNUC__)
#define OB_INFINITY __builtin_inff()
#define OB_NAN __builtin_nanf("")
#else
#include <math.h>
#define OB_INFINITY INFINITY
#define OB_NAN NAN
#endif

typedef union {
    float value;
    uint32_t bits;
} ob_word;

OB_KERNEL uint32_t ob_bits(float value)
{
    ob_word word;
    word.value = value;
    return word.bits;
}

OB_KERNEL float ob_from_bits(uint32_t bits)
{
    ob_word word;
    word.bits = bits;
    return word.value;
}

OB_KERNEL int ob_is_finite(float value) { return (ob_bits(value) & 0x7fffffffu) < 0x7f800000u; }
OB_KERNEL int ob_is_nan(float value) { return (ob_bits(value) & 0x7fffffffu) > 0x7f800000u; }
OB_KERNEL int ob_smaller(int a, int b) { return a < b ? a : b; }

/* Whether this CPU and its operating system run the instructions that this file was compiled to. */
#if defined(__x86_64__) && defined(__GNUC__) && defined(__AVX2__)
#define OB_ON_ANY_CPU __attribute__((target("no-avx,no-bmi,no-bmi2")))

OB_ON_ANY_CPU static int ob_cpu_supported(void)
{
#if defined(__AVX512F__)
    const uint32_t extensions = 1u << 5 | 1u << 16, saved_registers = 0xe6;
#else
    const uint32_t extensions = 1u << 5, saved_registers = 0x06;
#endif
    const uint32_t fma_xsave_avx = 1u << 12 | 1u << 27 | 1u << 28;
    uint32_t a, b, c, d;
    __asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(1), "c"(0));
    if ((c & fma_xsave_avx) != fma_xsave_avx)
        return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & saved_registers) != saved_registers)
        return 0;
    __asm__ volatile("cpuid" : "=a"(a), "=b"(b), "=c"(c), "=d"(d) : "a"(7), "c"(0));
#if defined(__AVX512VNNI__) && defined(__AVX512VL__)
    if (!(c >> 11 & b >> 31 & 1))
        return 0;
#endif
    return (b & extensions) == extensions;
}

#elif defined(OB_SDOT) && defined(__aarch64__) && defined(__GNUC__) && defined(__linux__)
#define OB_ON_ANY_CPU
static int ob_cpu_supported(void)
{
    uint64_t features;
    __asm__ volatile("mrs %0, id_aa64isar0_el1" : "=r"(features)); /* Linux answers in the register's place */
    return (features >> 44 & 15) != 0;
}

#else
#define OB_ON_ANY_CPU
static int ob_cpu_supported(void) { return 1; }
#endif

/* Square roots with no call into a maths library, which a compiler would make under its default flags. */

/* Newton's method, for a core that has no instruction. Halving the exponent gives a start within 7 %. */
OB_SHARED double ob_soft_wide_root(double x)
{
    union {
        double value;
        uint64_t bits;
    } root;
    if (!(x > 0 && x <= 1.7976931348623157e308))
        return x < 0 ? (double)OB_NAN : x;
    const int tiny = x < 1e-300;
    root.value = x = tiny ? x * 18446744073709551616.0 : x;
    root.bits = (root.bits >> 1) + (UINT64_C(1023) << 51);
    for (int i = 0; i < 4; i++)
        root.value = 0.5 * (root.value + x / root.value);
    return tiny ? root.value / 4294967296.0 : root.value;
}

/* One bit at a time, and so rounded as an instruction would. */
OB_SHARED float ob_soft_root(float x)
{
    if (ob_bits(x) - 1 >= 0x7f7fffffu)
        return x < 0.0f ? OB_NAN : x;
    const int tiny = ob_bits(x) < 0x00800000u;
    const uint32_t bits = ob_bits(tiny ? x * 16777216.0f : x), exponent = (bits >> 23) + (tiny ? 103 : 127);
    uint32_t rest = ((bits & 0x007fffffu) | 0x00800000u) << (1 + exponent % 2), twice = 0;
    for (uint32_t bit = 1u << 24; bit; bit >>= 1, rest <<= 1) {
        if (twice + bit <= rest) {
            rest -= twice + bit;
            twice += 2 * bit;
        }
    }
    return ob_from_bits(((exponent / 2 - 1) << 23) + (twice / 2 + 1) / 2);
}

#if defined(__GNUC__) && defined(__x86_64__) && !(defined(__NO_MATH_ERRNO__) && defined(__OPTIMIZE__))
OB_KERNEL float ob_root(float x) { __asm__("sqrtss %0, %0" : "+x"(x)); return x; }
OB_KERNEL double ob_wide_root(double x) { __asm__("sqrtsd %0, %0" : "+x"(x)); return x; }
#elif defined(__GNUC__) && defined(__arm__)
#if defined(__ARM_FP) && __ARM_FP & 4
OB_KERNEL float ob_root(float x) { __asm__("vsqrt.f32 %0, %0" : "+t"(x)); return x; }
#else
#define ob_root ob_soft_root
#endif
#if defined(__ARM_FP) && __ARM_FP & 8
OB_KERNEL double ob_wide_root(double x) { __asm__("vsqrt.f64 %P0, %P0" : "+w"(x)); return x; }
#else
#define ob_wide_root ob_soft_wide_root
#endif
#elif defined(__GNUC__)
#define ob_root __builtin_sqrtf
#define ob_wide_root __builtin_sqrt
#else
#define ob_root sqrtf
#define ob_wide_root sqrt
#endif

/* The vector type in plain C99. It is also the contract for the tuned ones. */
#ifndef OB_TUNED

typedef struct {
    float lane[OB_LANES];
} ob_vec;

/* Spelled out, since GCC takes ten times as long over a loop in each inlined call. */
#define OB_LANE(n, expression) { const int i = n; result.lane[i] = (expression); }
#if OB_LANES == 1
#define OB_LANES_OF(e) OB_LANE(0, e)
#elif OB_LANES == 4
#define OB_LANES_OF(e) OB_LANE(0, e) OB_LANE(1, e) OB_LANE(2, e) OB_LANE(3, e)
#else
#define OB_LANES_OF(e) for (int i = 0; i < OB_LANES; i++) result.lane[i] = (e);
#endif
#define OB_EACH_LANE(expression) ob_vec result; OB_LANES_OF(expression) return result

OB_KERNEL float ob_floor_one(float x)
{
    if (!(x > -8388608.0f && x < 8388608.0f))
        return x;
    const float whole = (float)(int32_t)x;
    return whole > x ? whole - 1.0f : whole;
}

/* A sum of 2^23 or more has no bits left for a fraction. Its bits are read, so that no wider type keeps one. */
OB_KERNEL float ob_round_one(float x)
{
    const uint32_t sign = ob_bits(x) & 0x80000000u, size = ob_bits(x) ^ sign;
    if (size >= 0x4b000000u)
        return x;
    return ob_from_bits(ob_bits(ob_from_bits(ob_bits(ob_from_bits(size) + 8388608.0f)) - 8388608.0f) | sign);
}

OB_KERNEL ob_vec ob_splat(float x) { OB_EACH_LANE(x); }

/* Only the first `count` lanes touch memory; the others load as zero. */
OB_KERNEL ob_vec ob_load(const float *from, int count) { OB_EACH_LANE(i < count ? from[i] : 0.0f); }

OB_KERNEL void ob_store(float *to, ob_vec a, int count)
{
    for (int i = 0; i < count && i < OB_LANES; i++)
        to[i] = a.lane[i];
}

OB_KERNEL ob_vec ob_add(ob_vec a, ob_vec b) { OB_EACH_LANE(a.lane[i] + b.lane[i]); }
OB_KERNEL ob_vec ob_sub(ob_vec a, ob_vec b) { OB_EACH_LANE(a.lane[i] - b.lane[i]); }
OB_KERNEL ob_vec ob_mul(ob_vec a, ob_vec b) { OB_EACH_LANE(a.lane[i] * b.lane[i]); }
OB_KERNEL ob_vec ob_div(ob_vec a, ob_vec b) { OB_EACH_LANE(a.lane[i] / b.lane[i]); }
OB_KERNEL ob_vec ob_fma(ob_vec a, ob_vec b, ob_vec c) { OB_EACH_LANE(a.lane[i] * b.lane[i] + c.lane[i]); }
OB_KERNEL ob_vec ob_sqrt(ob_vec a) { OB_EACH_LANE(ob_root(a.lane[i])); }
OB_KERNEL ob_vec ob_floor(ob_vec a) { OB_EACH_LANE(ob_floor_one(a.lane[i])); }
OB_KERNEL ob_vec ob_round(ob_vec a) { OB_EACH_LANE(ob_round_one(a.lane[i])); }

/* These give `b` if either is NaN. Pass the value as `b`, so that an overflow reaches the output's check. */
OB_KERNEL ob_vec ob_min(ob_vec a, ob_vec b) { OB_EACH_LANE(a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i]); }
OB_KERNEL ob_vec ob_max(ob_vec a, ob_vec b) { OB_EACH_LANE(a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i]); }

OB_KERNEL ob_vec ob_if_less(ob_vec a, ob_vec b, ob_vec yes, ob_vec no)
{
    OB_EACH_LANE(a.lane[i] < b.lane[i] ? yes.lane[i] : no.lane[i]);
}

OB_KERNEL ob_vec ob_if_equal(ob_vec a, ob_vec b, ob_vec yes, ob_vec no)
{
    OB_EACH_LANE(a.lane[i] == b.lane[i] ? yes.lane[i] : no.lane[i]);
}

/* Work on the bits of each lane. */
OB_KERNEL ob_vec ob_and(ob_vec a, uint32_t mask) { OB_EACH_LANE(ob_from_bits(ob_bits(a.lane[i]) & mask)); }
OB_KERNEL ob_vec ob_or(ob_vec a, uint32_t mask) { OB_EACH_LANE(ob_from_bits(ob_bits(a.lane[i]) | mask)); }
OB_KERNEL ob_vec ob_shift_up(ob_vec a) { OB_EACH_LANE(ob_from_bits(ob_bits(a.lane[i]) << 23)); }
OB_KERNEL ob_vec ob_shift_down(ob_vec a) { OB_EACH_LANE(ob_from_bits(ob_bits(a.lane[i]) >> 23)); }

OB_KERNEL float ob_highest(ob_vec a)
{
    float most = a.lane[0];
    for (int i = 1; i < OB_LANES; i++)
        most = a.lane[i] > most ? a.lane[i] : most;
    return most;
}

OB_KERNEL int ob_has_nan(ob_vec a)
{
    int found = 0;
    for (int i = 0; i < OB_LANES; i++)
        found |= a.lane[i] != a.lane[i];
    return found;
}

OB_KERNEL float ob_sum(ob_vec a)
{
    float sum = a.lane[0];
    for (int i = 1; i < OB_LANES; i++)
        sum += a.lane[i];
    return sum;
}

#endif

/* Reads float16 weights and points. A table of them is padded, so that a whole vector can always be loaded. */

OB_KERNEL float ob_half(uint16_t half)
{
#if defined(__GNUC__) && defined(__arm__) && defined(__ARM_FP) && __ARM_FP & 2
    float value = ob_from_bits(half);
    __asm__("vcvtb.f32.f16 %0, %0" : "+t"(value));
    return value;
#else
    const uint32_t size = half & 0x7fffu, sign = (uint32_t)(half & 0x8000u) << 16;
    return ob_from_bits(sign | (size < 0x400u ? ob_bits((float)size / 16777216.0f) : (size << 13) + (112u << 23)));
#endif
}

/* Each CPU with AVX2 has this conversion, so it needs no flag of its own. */
OB_KERNEL ob_vec ob_load_halves(const uint16_t *from)
{
    ob_vec result;
#if defined(OB_NEON)
    result = vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(from)));
#elif defined(OB_TUNED) && OB_LANES == 16
    result = _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i *)(const void *)from));
#elif defined(OB_TUNED)
    __asm__("vcvtph2ps %1, %0" : "=x"(result) : "m"(*(const uint16_t(*)[8])from));
#else
    for (int i = 0; i < OB_LANES; i++)
        result.lane[i] = ob_half(from[i]);
#endif
    return result;
}

/* Of 2 or 4 bytes each. With 2, the lanes past `count` hold any finite value. */
OB_KERNEL ob_vec ob_load_weights(const void *from, int at, int count, int bytes)
{
    return bytes == 2 ? ob_load_halves((const uint16_t *)from + at) : ob_load((const float *)from + at, count);
}

OB_KERNEL const void *ob_after(const void *from, int count, int bytes) { return (const char *)from + count * bytes; }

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

/* For a `below` of moderate size. NEON's divider is far slower than two steps of Newton's method. */
OB_KERNEL ob_vec ob_ratio(ob_vec above, ob_vec below)
{
#if defined(OB_NEON)
    const ob_vec rough = vrecpeq_f32(below), better = vmulq_f32(rough, vrecpsq_f32(below, rough));
    return vmulq_f32(vmulq_f32(above, better), vrecpsq_f32(below, better));
#else
    return ob_div(above, below);
#endif
}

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

enum {
    OB_IDENTITY, OB_RELU, OB_LEAKY_RELU, OB_CLIP, OB_ELU, OB_SIGMOID, OB_SILU, OB_GELU, OB_SOFTPLUS, OB_TANH,
    OB_EXP, OB_LOG, OB_ERF, OB_SQRT, OB_ABS, OB_FLOOR, OB_TRUNCATE, OB_ROUND, OB_SIN, OB_COS, OB_ATAN, OB_GATE
};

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

enum {
    OB_ADD, OB_SUBTRACT, OB_MULTIPLY, OB_DIVIDE, OB_MINIMUM, OB_MAXIMUM, OB_LESS, OB_LESS_EQUAL, OB_EQUAL,
    OB_KEEP_IF, OB_PRELU
};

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

/* An x86 core may take a hundred times as long over a denormal number, which each decaying signal passes through. So a
 * step takes them as zero, and puts the caller's mode back. Arm cores take no longer.
 *
 * That switch would be a third of a tiny model's step. Without a state, it is needed only where one of the OB_FAINT_INPUTS
 * inputs is faint: under 2^-40, and not zero. */
#if defined(OB_FLUSHES) && defined(__x86_64__) && defined(__GNUC__)
OB_KERNEL int ob_needs_flushing(const float *input)
{
#if defined(OB_FAINT_INPUTS)
    const ob_vec zero = ob_splat(0.0f);
    int found = 0;
    OB_UNROLL
    for (int i = 0; i < OB_FAINT_INPUTS; i += OB_LANES) {
        const ob_vec size = ob_abs(ob_load(input + i, ob_smaller(OB_FAINT_INPUTS - i, OB_LANES)));
        found |= ob_has_nan(ob_if_less(size, ob_splat(0x1p-40f), ob_if_less(zero, size, ob_splat(OB_NAN), zero), zero));
    }
    return found;
#else
    (void)input;
    return 1;
#endif
}

/* Returns the caller's mode, or -1 if it is left as it is. */
OB_KERNEL int32_t ob_flush_denormals(const float *input)
{
    if (!OB_RARELY(ob_needs_flushing(input)))
        return -1;
    uint32_t before;
    __asm__ volatile("stmxcsr %0" : "=m"(before));
    const uint32_t flushing = before | 0x8040u;
    __asm__ volatile("ldmxcsr %0" : : "m"(flushing) : "memory");
    return (int32_t)(before & 0x7fffffffu);
}

OB_KERNEL void ob_restore_mode(int32_t before)
{
    if (OB_RARELY(before >= 0))
        __asm__ volatile("ldmxcsr %0" : : "m"(before) : "memory");
}
#else
OB_KERNEL int32_t ob_flush_denormals(const float *input) { return (void)input, -1; }
OB_KERNEL void ob_restore_mode(int32_t before) { (void)before; }
#endif

/* Kernels that move values. */

OB_KERNEL void ob_copy(float *out, const float *in, int count)
{
#if defined(__GNUC__) && defined(__thumb2__) && defined(__ARM_FP)
    OB_NO_UNROLL
    for (; count >= 16; count -= 16)
        __asm__ volatile("vldmia %1!, {s0-s15}\nvstmia %0!, {s0-s15}" : "+r"(out), "+r"(in) : : "memory",
                         "d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7");
#endif
    const int whole = count - count % OB_LANES;
    for (int i = 0; i < whole; i += OB_LANES)
        ob_store(out + i, ob_load(in + i, OB_LANES), OB_LANES);
    if (count > whole)
        ob_store(out + whole, ob_load(in + whole, count - whole), count - whole);
}

/* For each type of value. `ob_history` puts a sample into a ring of `slots`, and reads `count` back from the oldest
 * on, `spacing` apart. */
#define OB_MOVES_BY_COPY(suffix, type) \
    OB_KERNEL void ob_copy_strided##suffix(type *out, int out_step, const type *in, int in_step, int count) \
    { \
        for (int i = 0; i < count; i++) \
            out[i * out_step] = in[i * in_step]; \
    } \
    OB_KERNEL void ob_fill##suffix(type *out, type value, int count) \
    { \
        for (int i = 0; i < count; i++) \
            out[i] = value; \
    } \
    OB_KERNEL void ob_gather##suffix(type *out, const type *in, const int32_t *rows, int count, int width) \
    { \
        for (int i = 0; i < count; i++) \
            ob_copy##suffix(out + i * width, in + rows[i] * width, width); \
    } \
    OB_KERNEL void ob_history##suffix(type *out, const type *sample, type *ring, uint32_t *next, int width, int slots, \
                              int count, int spacing) \
    { \
        int slot = (int)*next; \
        ob_copy##suffix(ring + slot * width, sample, width); \
        slot = slot + 1 == slots ? 0 : slot + 1; \
        *next = (uint32_t)slot; \
        for (int i = 0; i < count; i++) { \
            ob_copy##suffix(out + i * width, ring + slot * width, width); \
            slot += slot + spacing < slots ? spacing : spacing - slots; \
        } \
    }
OB_MOVES_BY_COPY(, float)

/* A negative index counts from the end. One out of range gives NaN, which the output's check reports. */
OB_KERNEL void ob_lookup(float *out, const float *table, const float *indices, int count, int rows, int width)
{
    for (int i = 0; i < count; i++) {
        if (indices[i] >= (float)-rows && indices[i] < (float)rows)
            ob_copy(out + i * width, table + ((int)indices[i] + ((int)indices[i] < 0 ? rows : 0)) * width, width);
        else
            ob_fill(out + i * width, OB_NAN, width);
    }
}

/* The checks between the caller and the model, which keep the output finite. */

enum { OB_WARMING_UP = 1, OB_HELD = 2, OB_BAD_INPUT = 4, OB_STALE = 8, OB_SATURATED = 16, OB_UNSEEN = 256 };

/* If it `copies`, the same pass fills `copy`. */
OB_KERNEL int ob_check_finite(const float *values, int count, float *copy, int copies)
{
    /* x - x is zero, or NaN where x is not finite. */
    const int whole = count - count % OB_LANES;
    const ob_vec rest = ob_load(values + whole, count - whole);
    ob_vec sum = ob_sub(rest, rest);
    for (int i = 0; i < whole; i += OB_LANES) {
        const ob_vec x = ob_load(values + i, OB_LANES);
        sum = ob_add(sum, ob_sub(x, x));
        if (copies)
            ob_store(copy + i, x, OB_LANES);
    }
    if (copies && count > whole)
        ob_store(copy + whole, rest, count - whole);
    return !ob_has_nan(sum);
}

OB_KERNEL int ob_all_finite(const float *values, int count) { return ob_check_finite(values, count, NULL, 0); }

/* A channel's `age` is 1 at a good value, counts up at each bad one, and is 0 before the first good one.
 * In a window, a bad sample takes the one before it. The state remembers the oldest sample, which is the
 * one before the next window's oldest as the window slides. */
OB_RARE int ob_repair_input(float *clean, const float *input, float *last_good, uint32_t *age, int steps,
                            int channels, uint32_t hold_limit, int nan_is_missing)
{
    int flags = OB_BAD_INPUT;
    for (int c = 0; c < channels; c++) {
        float held = last_good[c];
        uint32_t held_age = age[c];
        for (int step = 0; step < steps; step++) {
            const float value = input[step * channels + c];
            const int missing = nan_is_missing && ob_is_nan(value);
            if (ob_is_finite(value)) {
                held = value;
                held_age = 1;
            } else if (held_age != 0 && held_age <= hold_limit + 1) {
                held_age++;
            }
            clean[step * channels + c] = missing ? value : held;
            if (!missing && held_age == 0)
                flags |= OB_STALE | OB_UNSEEN;
            if (!missing && step == steps - 1 && held_age > hold_limit + 1)
                flags |= OB_STALE;
            if (step == 0) {
                last_good[c] = held;
                age[c] = held_age;
            }
        }
    }
    return flags;
}

OB_KERNEL int ob_take_input(float *clean, const float *input, float *last_good, uint32_t *age, int steps,
                            int channels, uint32_t hold_limit, int nan_is_missing)
{
    if (!ob_check_finite(input, steps * channels, clean, OB_LANES > 1))
        return ob_repair_input(clean, input, last_good, age, steps, channels, hold_limit, nan_is_missing);
    if (OB_LANES == 1) /* which has a quicker copy */
        ob_copy(clean, input, steps * channels);
    ob_copy(last_good, clean, channels);
    for (int c = 0; c < channels; c++)
        age[c] = 1;
#if defined(OB_FAINT_INPUTS) && defined(__AVX2__) && defined(__GNUC__)
    __asm__ volatile("" : : : "memory"); /* a broadcast from memory is one instruction, and from a register two */
#endif
    return 0;
}

/* The window fills only once each channel has had a good value, so that no made-up sample counts. */
OB_KERNEL int ob_warm_up(uint32_t *samples, uint32_t window, int flags)
{
    if (*samples < window && !(flags & OB_UNSEEN))
        ++*samples;
    return *samples < window ? OB_WARMING_UP : 0;
}

OB_KERNEL float ob_clamp(float value, float low, float high)
{
    const float number = ob_is_nan(value) ? 0.0f : value;
    return number < low ? low : number > high ? high : number;
}

OB_KERNEL int ob_limit(float *out, const float *in, const float *low, const float *high, int count)
{
    int flags = 0;
    for (int i = 0; i < count; i++) {
        out[i] = in[i];
        if (OB_RARELY(!(in[i] >= low[i]) || !(in[i] <= high[i]))) {
            out[i] = ob_clamp(in[i], low[i], high[i]);
            flags = OB_SATURATED;
        }
    }
    return flags;
}

/* Whether a value lies outside the range that a quantised model was calibrated for. */
OB_KERNEL int ob_watch(const float *values, const float *low, const float *high, int steps, int channels)
{
    int outside = 0;
    OB_NO_UNROLL
    for (int step = 0; step < steps; step++, values += channels) {
        OB_NO_UNROLL
        for (int c = 0; c < channels; c++)
            outside |= (values[c] < low[c]) | (values[c] > high[c]);
    }
    return outside * OB_SATURATED;
}

/* A step without a result leaves the state as it was. A state that has overflowed starts again from zero. */
OB_KERNEL int ob_carry(float *carried, const float *next, int count, int flags)
{
    if (flags & (OB_WARMING_UP | OB_STALE))
        return 0;
    if (ob_all_finite(next, count)) {
        ob_copy(carried, next, count);
        return 0;
    }
    ob_fill(carried, 0.0f, count);
    return OB_SATURATED;
}

OB_KERNEL int ob_is_scaling(const float *mean, const float *std, int count, int may_be_negative)
{
    for (int i = 0; i < count; i++)
        if (!ob_is_finite(mean[i]) || !ob_is_finite(std[i]) || !(std[i] > 0.0f || (may_be_negative && std[i] < 0.0f)))
            return 0;
    return 1;
}

/* Keeps a new result, or repeats the last one with its flags. `status` is zero before the first. A result that
 * has gone stale stays so until the next. */
OB_KERNEL int ob_hold(float *output, float *held, uint32_t *status, int count, int flags)
{
    if (!(flags & OB_HELD)) {
        ob_copy(held, output, count);
        *status = (uint32_t)(OB_HELD | (flags & (OB_STALE | OB_SATURATED)));
        return flags;
    }
    if (*status == 0)
        return (flags & ~OB_HELD) | OB_WARMING_UP;
    *status |= (uint32_t)(flags & OB_STALE);
    if (*status & OB_STALE)
        return (flags & ~OB_HELD) | OB_STALE;
    ob_copy(output, held, count);
    return flags | (int)*status;
}

OB_KERNEL int ob_finish(float *output, int count, int flags)
{
    if (OB_RARELY(flags & (OB_WARMING_UP | OB_STALE))) {
        ob_fill(output, 0.0f, count);
        return flags & ~(OB_SATURATED | OB_UNSEEN);
    }
    /* A few outputs were stored one by one, and a vector's load would wait for them. */
    uint32_t carries = 0; /* out of an exponent that is all ones */
    for (int i = 0; i < count && count <= 4; i++)
        carries |= (ob_bits(output[i]) & 0x7f800000u) + 0x00800000u;
    if (!OB_RARELY(count <= 4 ? carries >> 31 != 0 : !ob_all_finite(output, count)))
        return flags;
    for (int i = 0; i < count; i++)
        output[i] = ob_clamp(output[i], -OB_FLOAT_MAX, OB_FLOAT_MAX);
    return flags | OB_SATURATED;
}

/* Element-wise layers. `out` may be the same array as an input. */

OB_KERNEL void ob_unary(float *out, const float *in, int count, int activation, float a, float b)
{
    const int whole = count - count % OB_LANES, rest = count - whole;
    for (int i = 0; i < whole; i += OB_LANES)
        ob_store(out + i, ob_activate(ob_load(in + i, OB_LANES), activation, a, b), OB_LANES);
    if (rest)
        ob_store(out + whole, ob_activate(ob_load(in + whole, rest), activation, a, b), rest);
}

OB_KERNEL ob_vec ob_operand(const float *from, int step, int i, int count)
{
    return step ? ob_load(from + i, count) : ob_splat(*from);
}

/* An input with a step of 0 is one value for all elements. */
OB_KERNEL void ob_binary(float *out, const float *x, int x_step, const float *y, int y_step, int count,
                         int function, int activation, float a, float b)
{
    const int whole = count - count % OB_LANES, rest = count - whole;
    for (int i = 0; i < whole; i += OB_LANES) {
        const ob_vec z = ob_combine(ob_operand(x, x_step, i, OB_LANES), ob_operand(y, y_step, i, OB_LANES), function);
        ob_store(out + i, ob_activate(z, activation, a, b), OB_LANES);
    }
    if (rest) {
        const ob_vec z = ob_combine(ob_operand(x, x_step, whole, rest), ob_operand(y, y_step, whole, rest), function);
        ob_store(out + whole, ob_activate(z, activation, a, b), rest);
    }
}

/* Dense layers and convolutions, as one matrix product whose rows are read in place.
 *
 * A row of the input is `taps_y` by `taps_x` runs of `depth` floats. The weights are packed as panels of
 * `tile_vectors` vectors across the outputs, each in the order in which a row is read. The last `narrow`
 * outputs would leave a vector mostly empty, so their weights follow one output after another and are
 * multiplied along the depth.
 *
 * `backwards` reads the weights from their end. A loop that turns at each step starts on those still in the cache. */
typedef struct {
    int rows, in_stride, out_stride;
    int taps_y, stride_y, taps_x, stride_x, depth;
    int width, narrow, tile_rows, tile_vectors;
    int activation;
    int weight_stride; /* from one row to the next where the weights are a plain matrix, else 0 */
    int weight_bytes;
    int adds; /* to what `out` holds, in place of the bias */
} ob_linear_plan;

enum { OB_MAX_SUMS = 28 };

OB_KERNEL void ob_accumulate(ob_vec *sums, const float *in, int in_stride, const void *weights, int rows, int vectors,
                             int bytes)
{
    OB_UNROLL
    for (int r = 0; r < rows; r++) {
        const ob_vec x = ob_splat(in[r * in_stride]);
        OB_UNROLL
        for (int v = 0; v < vectors; v++)
            sums[r * vectors + v] = ob_fma(x, ob_load_weights(weights, v * OB_LANES, OB_LANES, bytes), sums[r * vectors + v]);
    }
}

#if defined(OB_NEON)
/* Four steps along the depth. One load brings four inputs, and each multiply-add picks its lane. */
OB_KERNEL void ob_accumulate_four(ob_vec *sums, int chains, const float *in, int in_stride, const void *weights,
                                  int step, int rows, int vectors, int bytes)
{
    ob_vec x[OB_MAX_SUMS];
    OB_UNROLL
    for (int r = 0; r < rows; r++)
        x[r] = vld1q_f32(in + r * in_stride);
    OB_UNROLL
    for (int k = 0; k < 4; k++) {
        OB_UNROLL
        for (int v = 0; v < vectors; v++) {
            const ob_vec w = ob_load_weights(weights, k * step + v * OB_LANES, OB_LANES, bytes);
            OB_UNROLL
            for (int r = 0; r < rows; r++) {
                ob_vec *const sum = sums + (k % chains * rows + r) * vectors + v;
                *sum = vfmaq_n_f32(*sum, w, x[r][k]);
            }
        }
    }
}
#endif

OB_KERNEL void ob_tile(float *out, const float *in, const void *weights, const float *bias,
                       const ob_linear_plan *plan, int rows, int width, float a, float b, int backwards)
{
    const int vectors = (width + OB_LANES - 1) / OB_LANES, tile = rows * vectors, bytes = plan->weight_bytes;
    const int step = plan->weight_stride ? plan->weight_stride : vectors * OB_LANES;
    /* A small tile would wait for each multiply-add to finish, so it keeps several partial sums. */
    const int chains = tile > 6 || plan->depth < 16 ? 1 : tile > 3 ? 2 : 4;
#if defined(OB_NEON)
    const int steps = 4;
#else
    const int steps = chains;
#endif
    /* A tiny layer goes by the loop for the rest, which the compiler unrolls. */
    const int chained = tile * plan->depth <= 16 ? 0 : plan->depth - plan->depth % steps;
    ob_vec sums[OB_MAX_SUMS];
    OB_UNROLL
    for (int i = 0; i < chains * tile; i++) {
        const float *const start = plan->adds ? out + i % tile / vectors * plan->out_stride : bias;
        sums[i] = i < tile ? ob_load(start + i % vectors * OB_LANES, OB_LANES) : ob_splat(0.0f);
    }

    OB_NO_UNROLL
    for (int tap = 0; tap < plan->taps_y * plan->taps_x; tap++, weights = ob_after(weights, plan->depth * step, bytes)) {
        const float *run = in + tap / plan->taps_x * plan->stride_y + tap % plan->taps_x * plan->stride_x;
        const int turn = backwards ? -steps : steps, first = backwards ? chained - steps : 0;
        OB_NO_UNROLL
        for (int done = 0, k = first; done < chained; done += steps, k += turn) {
#if defined(OB_NEON)
            ob_accumulate_four(sums, chains, run + k, plan->in_stride, ob_after(weights, k * step, bytes), step, rows, vectors,
                               bytes);
#else
            OB_UNROLL
            for (int c = 0; c < chains; c++)
                ob_accumulate(sums + c * tile, run + k + c, plan->in_stride, ob_after(weights, (k + c) * step, bytes), rows,
                              vectors, bytes);
#endif
        }
        for (int k = chained; k < plan->depth; k++)
            ob_accumulate(sums, run + k, plan->in_stride, ob_after(weights, k * step, bytes), rows, vectors, bytes);
    }

    OB_UNROLL
    for (int i = tile; i < chains * tile; i++)
        sums[i % tile] = ob_add(sums[i % tile], sums[i]);
    OB_UNROLL
    for (int i = 0; i < tile; i++) {
        const int column = i % vectors * OB_LANES;
        ob_store(out + i / vectors * plan->out_stride + column, ob_activate(sums[i], plan->activation, a, b),
                 ob_smaller(width - column, OB_LANES));
    }
}

OB_KERNEL void ob_panel(float *out, const float *in, const void *weights, const float *bias,
                        const ob_linear_plan *plan, int width, float a, float b, int backwards)
{
    const int tiled = plan->rows - plan->rows % plan->tile_rows;
    OB_NO_UNROLL
    for (int r = 0; r < tiled; r += plan->tile_rows)
        ob_tile(out + r * plan->out_stride, in + r * plan->in_stride, weights, bias, plan, plan->tile_rows, width, a, b,
                backwards);
    if (plan->rows > tiled)
        ob_tile(out + tiled * plan->out_stride, in + tiled * plan->in_stride, weights, bias, plan, plan->rows - tiled,
                width, a, b, backwards);
}

OB_KERNEL void ob_dot_step(ob_vec *sums, const float *in, const void *weights, int length, int outputs, int count,
                           int bytes)
{
    const ob_vec x = ob_load(in, count);
    OB_UNROLL
    for (int n = 0; n < outputs; n++)
        sums[n] = ob_fma(x, ob_load_weights(weights, n * length, count, bytes), sums[n]);
}

OB_KERNEL void ob_narrow_row(float *out, const float *in, const void *weights, const float *bias,
                             const ob_linear_plan *plan, float a, float b)
{
    const int taps = plan->taps_y * plan->taps_x, length = taps * plan->depth, bytes = plan->weight_bytes;
    const int whole = plan->depth - plan->depth % OB_LANES;
    ob_vec sums[OB_LANES];
    float results[OB_LANES] = {0};
    OB_UNROLL
    for (int n = 0; n < plan->narrow; n++)
        sums[n] = ob_splat(0.0f);
    for (int tap = 0; tap < taps; tap++, weights = ob_after(weights, plan->depth, bytes)) {
        const float *run = in + tap / plan->taps_x * plan->stride_y + tap % plan->taps_x * plan->stride_x;
#if defined(OB_NEON) && defined(__clang__)
#pragma clang loop unroll_count(10)
#endif
        for (int k = 0; k < whole; k += OB_LANES)
            ob_dot_step(sums, run + k, ob_after(weights, k, bytes), length, plan->narrow, OB_LANES, bytes);
        if (plan->depth > whole)
            ob_dot_step(sums, run + whole, ob_after(weights, whole, bytes), length, plan->narrow, plan->depth - whole, bytes);
    }
    OB_UNROLL
    for (int n = 0; n < plan->narrow; n++)
        results[n] = ob_sum(sums[n]) + bias[n];
    ob_store(out, ob_activate(ob_load(results, OB_LANES), plan->activation, a, b), plan->narrow);
}

OB_KERNEL void ob_linear(float *out, const float *in, const void *weights, const float *bias,
                         const ob_linear_plan *plan, float a, float b, int backwards)
{
    const int length = plan->weight_stride ? 1 : plan->taps_y * plan->taps_x * plan->depth;
    const int panel = plan->tile_vectors * OB_LANES, bytes = plan->weight_bytes;
    const int wide = plan->width - plan->narrow, in_panels = wide - wide % panel;
    OB_NO_UNROLL
    for (int done = 0; done < in_panels; done += panel) {
        const int n = backwards ? in_panels - panel - done : done;
        ob_panel(out + n, in, ob_after(weights, n * length, bytes), bias + n, plan, panel, a, b, backwards);
    }
    if (wide > in_panels)
        ob_panel(out + in_panels, in, ob_after(weights, in_panels * length, bytes), bias + in_panels, plan,
                 wide - in_panels, a, b, backwards);
    const int narrow_rows = plan->narrow ? plan->rows : 0;
    OB_NO_UNROLL
    for (int r = 0; r < narrow_rows; r++)
        ob_narrow_row(out + r * plan->out_stride + wide, in + r * plan->in_stride, ob_after(weights, wide * length, bytes),
                      bias + wide, plan, a, b);
}

static const float signal_step_1_cycles_values[] = {
    100.0f
};

static const float signal_step_1_cycles_values2[] = {
    0.0f
};

static const float signal_step_1_cycles_values3[] = {
    200.0f
};

static const float schedule_values[] = {
    2.0f
};

static const float schedule_values2[] = {
    1.0f
};

static const float schedule_values3[] = {
    201.0f
};

static const float signal_step_1_cycles_values4[] = {
    0.0f, 1.0f, 2.0f, 3.0f
};

static const float signal_step_1_cycles_values5[] = {
    3.0f
};

static const ob_linear_plan signal_step_2_stft_plan = {
    /* rows */ 2, /* in_stride */ 4, /* out_stride */ 3, /* taps_y */ 1, /* stride_y */ 0, /* taps_x */ 1, /* stride_x */ 1, /* depth */ 4, /* width */ 3, /* narrow */ 0, /* tile_rows */ 2, /* tile_vectors */ 1, /* activation */ OB_IDENTITY, /* weight_stride */ 0, /* weight_bytes */ 4, /* adds */ 0
};

OB_ALIGNED static const float signal_step_2_stft_weights[] = {
    0.0370370373f, 0.0370370373f, 0.0370370373f, 0.0f, 0.25f, 0.0f, -0.25f, 0.0f,
    0.462962955f, -0.462962955f, 0.462962955f, 0.0f, 0.25f, 0.0f, -0.25f, 0.0f
};

static const float signal_step_2_stft_bias[] = {
    0.0f, 0.0f, 0.0f, 0.0f
};

static const ob_linear_plan signal_step_2_stft_plan2 = {
    /* rows */ 2, /* in_stride */ 4, /* out_stride */ 3, /* taps_y */ 1, /* stride_y */ 0, /* taps_x */ 1, /* stride_x */ 1, /* depth */ 4, /* width */ 3, /* narrow */ 0, /* tile_rows */ 2, /* tile_vectors */ 1, /* activation */ OB_IDENTITY, /* weight_stride */ 0, /* weight_bytes */ 4, /* adds */ 0
};

OB_ALIGNED static const float signal_step_2_stft_weights2[] = {
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, -0.25f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.25f, 0.0f, 0.0f
};

OB_ON_ANY_CPU int cycles_cpu_supported(void) { return ob_cpu_supported(); }

size_t cycles_state_size(void) { return sizeof(cycles_state); }

void cycles_restart(cycles_state *state)
{
    unsigned char *const bytes = (unsigned char *)state;
    for (size_t i = 0; i < 1956; i++)
        bytes[i] = 0;
}

void cycles_reset(cycles_state *state)
{
    cycles_restart(state);
}

int cycles_step(cycles_state *state, const float *input, float *output)
{
    float *const scratch = state->scratch;
    const int32_t mode = ob_flush_denormals(input);
    int flags = 0;

    /* input samples */
    flags |= ob_take_input(scratch + 204, input, state->samples_last_good, state->samples_age, 1, 2, 20, 0);

    /* nothing starts until each input has had a good value */
    flags |= OB_HELD;
    if (!(flags & OB_UNSEEN)) {

        /* signal step 1 (cycles): history, 201 of 201 ticks; gives 201x1 at scratch + 0 */
        ob_history(scratch, scratch + 204, state->signal_step_1_cycles_ring, state->signal_step_1_cycles_next, 1, 201, 201, 1);

        /* signal step 1 (cycles): multiply; gives 1 at scratch + 208 */
        ob_binary(scratch + 208, state->signal_step_1_cycles_carried, 1, state->signal_step_1_cycles_carried2, 1, 1, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): keep_if; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, signal_step_1_cycles_values, 1, state->signal_step_1_cycles_carried3, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): equal; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, state->signal_step_1_cycles_carried3, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): keep_if; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, signal_step_1_cycles_values, 1, scratch + 216, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): add; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, scratch + 212, 1, scratch + 216, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): less; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, scratch + 212, 1, scratch + 205, 1, 1, OB_LESS, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): equal; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, scratch + 212, 1, state->signal_step_1_cycles_carried3, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): equal; gives 1 at scratch + 204 */
        ob_binary(scratch + 204, state->signal_step_1_cycles_carried4, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): multiply; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, scratch + 212, 1, scratch + 204, 1, 1, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): multiply; gives 1 at scratch + 204 */
        ob_binary(scratch + 204, scratch + 212, 1, state->signal_step_1_cycles_carried3, 1, 1, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): keep_if; gives 1 at scratch + 208 */
        ob_binary(scratch + 208, scratch + 208, 1, scratch + 204, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): equal; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, scratch + 204, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): keep_if; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, state->signal_step_1_cycles_carried5, 1, scratch + 216, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): add; gives 1 at scratch + 208 */
        ob_binary(scratch + 208, scratch + 208, 1, scratch + 216, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): less_equal; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, state->signal_step_1_cycles_carried, 1, signal_step_1_cycles_values3, 1, 1, OB_LESS_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* signal step 1 (cycles): multiply; gives 1 at scratch + 208 */
        ob_binary(scratch + 208, scratch + 208, 1, scratch + 216, 1, 1, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: equal; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, state->signal_step_1_cycles_carried3, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: keep_if; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, scratch + 216, 1, scratch + 212, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: equal; gives 1 at scratch + 220 */
        ob_binary(scratch + 220, scratch + 212, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: keep_if; gives 1 at scratch + 220 */
        ob_binary(scratch + 220, state->signal_step_1_cycles_carried3, 1, scratch + 220, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: add; gives 1 at scratch + 216 */
        ob_binary(scratch + 216, scratch + 216, 1, scratch + 220, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: state for the next step; gives 1 */

        /* schedule: keep_if; gives 1 at scratch + 220 */
        ob_binary(scratch + 220, schedule_values, 1, scratch + 212, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: subtract; gives 1 at scratch + 224 */
        ob_binary(scratch + 224, state->signal_step_1_cycles_carried4, 1, schedule_values2, 1, 1, OB_SUBTRACT, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: relu; gives 1 at scratch + 224 */
        ob_unary(scratch + 224, scratch + 224, 1, OB_RELU, 0.0f, 0.0f);

        /* schedule: equal; gives 1 at scratch + 228 */
        ob_binary(scratch + 228, scratch + 212, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: keep_if; gives 1 at scratch + 224 */
        ob_binary(scratch + 224, scratch + 224, 1, scratch + 228, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: add; gives 1 at scratch + 220 */
        ob_binary(scratch + 220, scratch + 220, 1, scratch + 224, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: state for the next step; gives 1 */

        /* schedule: equal; gives 1 at scratch + 224 */
        ob_binary(scratch + 224, scratch + 204, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: keep_if; gives 1 at scratch + 224 */
        ob_binary(scratch + 224, state->signal_step_1_cycles_carried, 1, scratch + 224, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: add; gives 1 at scratch + 228 */
        ob_binary(scratch + 228, scratch + 224, 1, schedule_values2, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: minimum; gives 1 at scratch + 228 */
        ob_binary(scratch + 228, scratch + 228, 1, schedule_values3, 1, 1, OB_MINIMUM, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: state for the next step; gives 1 */

        /* schedule: maximum; gives 1 at scratch + 232 */
        ob_binary(scratch + 232, state->signal_step_1_cycles_carried2, 1, scratch + 204, 1, 1, OB_MAXIMUM, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: state for the next step; gives 1 */

        /* schedule: state for the next step; gives 1 */
        ob_copy(scratch + 236, scratch + 208, 1);

        /* schedule: subtract; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, scratch + 212, 1, scratch + 204, 1, 1, OB_SUBTRACT, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: keep_if; gives 1 at scratch + 240 */
        ob_binary(scratch + 240, state->signal_step_1_cycles_carried, 1, scratch + 212, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: equal; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, scratch + 212, 1, signal_step_1_cycles_values2, 1, 1, OB_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: keep_if; gives 1 at scratch + 212 */
        ob_binary(scratch + 212, state->schedule_carried, 1, scratch + 212, 1, 1, OB_KEEP_IF, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: add; gives 1 at scratch + 240 */
        ob_binary(scratch + 240, scratch + 240, 1, scratch + 212, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: state for the next step; gives 1 */

        /* schedule: less; gives 1 at scratch + 224 */
        ob_binary(scratch + 224, signal_step_1_cycles_values3, 1, scratch + 224, 1, 1, OB_LESS, OB_IDENTITY, 0.0f, 0.0f);

        /* schedule: raise STALE; gives 1 */
        if (*(scratch + 224) != 0.0f) {
            flags |= OB_STALE;
        }

        /* schedule: go on only if due; gives 1 */
        if (*(scratch + 204) != 0.0f) {

            /* signal step 1 (cycles): multiply; gives 4 at scratch + 204 */
            ob_binary(scratch + 204, scratch + 208, 0, signal_step_1_cycles_values4, 1, 4, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): divide; gives 4 at scratch + 204 */
            ob_binary(scratch + 204, scratch + 204, 1, signal_step_1_cycles_values5, 0, 4, OB_DIVIDE, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): floor; gives 4 at scratch + 244 */
            ob_unary(scratch + 244, scratch + 204, 4, OB_FLOOR, 0.0f, 0.0f);

            /* signal step 1 (cycles): subtract; gives 1 at scratch + 248 */
            ob_binary(scratch + 248, signal_step_1_cycles_values3, 1, scratch + 208, 1, 1, OB_SUBTRACT, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): add; gives 4 at scratch + 252 */
            ob_binary(scratch + 252, scratch + 244, 1, scratch + 248, 0, 4, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): lookup; gives 4x1 at scratch + 248 */
            ob_lookup(scratch + 248, scratch, scratch + 252, 4, 201, 1);

            /* signal step 1 (cycles): add; gives 4 at scratch + 252 */
            ob_binary(scratch + 252, scratch + 252, 1, schedule_values2, 0, 4, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): minimum; gives 4 at scratch + 252 */
            ob_binary(scratch + 252, scratch + 252, 1, signal_step_1_cycles_values3, 0, 4, OB_MINIMUM, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): lookup; gives 4x1 at scratch + 256 */
            ob_lookup(scratch + 256, scratch, scratch + 252, 4, 201, 1);

            /* signal step 1 (cycles): subtract; gives 4x1 at scratch + 256 */
            ob_binary(scratch + 256, scratch + 256, 1, scratch + 248, 1, 4, OB_SUBTRACT, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): subtract; gives 4 at scratch + 204 */
            ob_binary(scratch + 204, scratch + 204, 1, scratch + 244, 1, 4, OB_SUBTRACT, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): multiply; gives 4x1 at scratch + 256 */
            ob_binary(scratch + 256, scratch + 256, 1, scratch + 204, 1, 4, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): add; gives 4x1 at scratch + 248 */
            ob_binary(scratch + 248, scratch + 248, 1, scratch + 256, 1, 4, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

            /* signal step 1 (cycles): history, 2 of 2 ticks; gives 2x4x1 at scratch + 0 */
            ob_history(scratch, scratch + 248, state->signal_step_1_cycles_ring2, state->signal_step_1_cycles_next2, 4, 2, 2, 1);

            /* window: add; gives 1 at scratch + 24 */
            ob_binary(scratch + 24, state->window_carried, 1, schedule_values2, 1, 1, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

            /* window: less; gives 1 at scratch + 208 */
            ob_binary(scratch + 208, signal_step_1_cycles_values2, 1, scratch + 208, 1, 1, OB_LESS, OB_IDENTITY, 0.0f, 0.0f);

            /* window: multiply; gives 1 at scratch + 24 */
            ob_binary(scratch + 24, scratch + 24, 1, scratch + 208, 1, 1, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

            /* window: less_equal; gives 1 at scratch + 8 */
            ob_binary(scratch + 8, schedule_values, 1, scratch + 24, 1, 1, OB_LESS_EQUAL, OB_IDENTITY, 0.0f, 0.0f);

            /* window: multiply; gives 1 at scratch + 8 */
            ob_binary(scratch + 8, scratch + 8, 1, scratch + 208, 1, 1, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

            /* window: subtract; gives 1 at scratch + 24 */
            ob_binary(scratch + 24, scratch + 24, 1, scratch + 8, 1, 1, OB_SUBTRACT, OB_IDENTITY, 0.0f, 0.0f);

            /* schedule: state for the next step; gives 1 */

            /* schedule: go on only if due; gives 1 */
            if (*(scratch + 8) != 0.0f) {

                /* signal step 2 (stft): conv 1 -> 3, size 4, stride 4; gives 2x3 at scratch + 8 */
                ob_linear(scratch + 8, scratch, signal_step_2_stft_weights, signal_step_2_stft_bias, &signal_step_2_stft_plan, 0.0f, 0.0f, 0);

                /* signal step 2 (stft): multiply; gives 2x3 at scratch + 8 */
                ob_binary(scratch + 8, scratch + 8, 1, scratch + 8, 1, 6, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

                /* signal step 2 (stft): conv 1 -> 3, size 4, stride 4; gives 2x3 at scratch + 16 */
                ob_linear(scratch + 16, scratch, signal_step_2_stft_weights2, signal_step_2_stft_bias, &signal_step_2_stft_plan2, 0.0f, 0.0f, 0);

                /* signal step 2 (stft): multiply; gives 2x3 at scratch + 16 */
                ob_binary(scratch + 16, scratch + 16, 1, scratch + 16, 1, 6, OB_MULTIPLY, OB_IDENTITY, 0.0f, 0.0f);

                /* signal step 2 (stft): add; gives 2x3 at scratch + 8 */
                ob_binary(scratch + 8, scratch + 8, 1, scratch + 16, 1, 6, OB_ADD, OB_IDENTITY, 0.0f, 0.0f);

                /* output features */
                ob_copy(output, scratch + 8, 6);
                flags &= ~OB_HELD;
            }
            flags |= ob_carry(state->window_carried, scratch + 24, 1, 0);
        }
        flags |= ob_carry(state->signal_step_1_cycles_carried, scratch + 228, 1, 0);
        flags |= ob_carry(state->signal_step_1_cycles_carried2, scratch + 232, 1, 0);
        flags |= ob_carry(state->signal_step_1_cycles_carried3, scratch + 216, 1, 0);
        flags |= ob_carry(state->signal_step_1_cycles_carried4, scratch + 220, 1, 0);
        flags |= ob_carry(state->signal_step_1_cycles_carried5, scratch + 236, 1, 0);
        flags |= ob_carry(state->schedule_carried, scratch + 240, 1, 0);
    }
    flags = ob_hold(output, state->signal_step_2_stft_held, state->signal_step_2_stft_status, 6, flags);
    flags = ob_finish(output, CYCLES_OUTPUTS, flags);
    ob_restore_mode(mode);
    return flags;
}

uint64_t cycles_hash(void) { return UINT64_C(0xf9ebd5df416f041c); }
