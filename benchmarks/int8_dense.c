/* A stand-in for the int8 dense kernels behind MLPerf Tiny's published times. Like CMSIS-NN, it reads plain rows
 * of weights, widens them with SXTB16, and multiplies with SMLAD. Only its time is of use: the weights are arbitrary. */
#include <arm_acle.h>
#include <stdint.h>

static const int widths[] = {640, 128, 128, 128, 128, 8, 128, 128, 128, 128, 640};
static const int32_t weights[264192 / 4] = {1, 2, 3}, biases[640] = {1, 2, 3};

static int8_t requantize(int32_t sum, int32_t multiplier, int shift)
{
    const int32_t scaled = (int32_t)(((int64_t)sum * multiplier + (1 << 30)) >> 31);
    return (int8_t)__ssat(((scaled + (1 << (shift - 1))) >> shift) - 128, 8);
}

__attribute__((noinline)) static void dense(int8_t *out, const int32_t *in, const int32_t *rows, int words, int width,
                                            int32_t offsets)
{
    for (int n = 0; n < width; n += 2, rows += 2 * words) {
        int32_t first = biases[n], second = biases[n + 1];
#pragma clang loop unroll(disable)
        for (const int32_t *x = in, *a = rows, *b = rows + words; x < in + words; x++, a++, b++) {
            const int32_t even = __sxtab16(offsets, *x), odd = __sxtab16(offsets, (int32_t)__ror((uint32_t)*x, 8));
            first = __smlad(odd, __sxtb16((int32_t)__ror((uint32_t)*a, 8)), __smlad(even, __sxtb16(*a), first));
            second = __smlad(odd, __sxtb16((int32_t)__ror((uint32_t)*b, 8)), __smlad(even, __sxtb16(*b), second));
        }
        out[n] = requantize(first, 1500000000 + offsets, 7);
        out[n + 1] = requantize(second, 1500000000 + offsets, 7);
    }
}

void peer_reset(int32_t *state) { state[0] = 0; }

int peer_step(int32_t *state, const float *input, float *output)
{
    const int32_t *rows = weights;
    for (int layer = 0; layer < 10; rows += widths[layer] * widths[layer + 1] / 4, layer++)
        dense((int8_t *)(state + 160 * (layer % 2)), state + 160 * !(layer % 2), rows, widths[layer] / 4,
              widths[layer + 1], (int32_t)*input);
    *output = (float)state[160];
    return 0;
}
