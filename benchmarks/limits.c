/* What this core can do at best: multiply-adds from registers, and reads from a cache. */
#include <stdint.h>

typedef float vector __attribute__((vector_size(4 * LANES), aligned(4)));
enum { CHAINS = 12, SUMS = 8 };

float multiply_add(int64_t rounds, float factor)
{
    vector sums[CHAINS], total = {0};
    for (int i = 0; i < CHAINS; i++)
        sums[i] = total + (float)i;
    for (int64_t round = 0; round < rounds; round++)
#pragma unroll
        for (int i = 0; i < CHAINS; i++)
            sums[i] = sums[i] * factor + factor;
    for (int i = 0; i < CHAINS; i++)
        total += sums[i];
    return total[0] + total[LANES - 1];
}

float read_through(int64_t rounds, const vector *values, int64_t count)
{
    vector sums[SUMS] = {{0}}, total = {0};
    for (int64_t round = 0; round < rounds; round++)
        for (int64_t at = 0; at < count; at += SUMS)
#pragma unroll
            for (int i = 0; i < SUMS; i++)
                sums[i] += *(const volatile vector *)(values + at + i);
    for (int i = 0; i < SUMS; i++)
        total += sums[i];
    return total[0];
}
