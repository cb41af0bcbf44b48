/* Products of computed matrices, softmax and attention in integers. A score is an exponent of 2, in 1,024ths. */
enum { OB_SCORE_BITS = 10, OB_LARGEST_SCORE = 1 << 28, OB_COLUMNS_AT_ONCE = 16 };

/* A row times up to OB_COLUMNS_AT_ONCE columns of a matrix. */
OB_KERNEL void ob_exact_products(int64_t *sums, const int16_t *row, const int16_t *matrix, int depth, int stride, int columns)
{
    for (int n = 0; n < columns; n++)
        sums[n] = 0;
    OB_NO_UNROLL
    for (int k = 0; k < depth; k++)
        for (int n = 0; n < columns; n++)
            sums[n] += (int32_t)row[k] * matrix[k * stride + n];
}

OB_KERNEL int ob_integer_product(int16_t *out, const int16_t *row, const int16_t *matrix, int depth, int width, int shift)
{
    int64_t sums[OB_COLUMNS_AT_ONCE];
    int32_t ends = 0;
    OB_NO_UNROLL
    for (int first = 0; first < width; first += OB_COLUMNS_AT_ONCE) {
        const int columns = ob_smaller(OB_COLUMNS_AT_ONCE, width - first);
        ob_exact_products(sums, row, matrix + first, depth, width, columns);
        for (int n = 0; n < columns; n++) {
            out[first + n] = (int16_t)ob_narrowed((sums[n] + ((int64_t)1 << shift >> 1)) >> shift, OB_LARGEST);
            ends |= ob_is_at_end(out[first + n]);
        }
    }
    return ends * OB_SATURATED;
}

/* Turns scores into shares of 2^bits. The cubic is within 0.02 % of 2^-x from 0 to 1. */
OB_SHARED void ob_shares(int32_t *scores, int count, int bits)
{
    int32_t most = scores[0];
    uint32_t total = 0;
    for (int i = 1; i < count; i++)
        most = scores[i] > most ? scores[i] : most;
    for (int i = 0; i < count; i++) {
        const int32_t below = ob_between(most - scores[i], 0, (17 << OB_SCORE_BITS) - 1), x = below & ((1 << OB_SCORE_BITS) - 1);
        const int32_t fall = x * (22669 - (x * (7582 - (x * 1297 >> OB_SCORE_BITS)) >> OB_SCORE_BITS)) >> OB_SCORE_BITS;
        scores[i] = (32768 - fall) >> (below >> OB_SCORE_BITS);
        total += (uint32_t)scores[i];
    }
    for (int i = 0; i < count; i++)
        scores[i] = (int32_t)((((uint32_t)scores[i] << bits) + total / 2) / total);
}

OB_KERNEL void ob_integer_softmax(int16_t *out, const int16_t *in, int32_t *scores, int count, int32_t multiplier, int shift)
{
    for (int i = 0; i < count; i++)
        scores[i] = ob_narrowed((int64_t)(in[i] * multiplier) >> shift, OB_LARGEST_SCORE);
    ob_shares(scores, count, 14);
    for (int i = 0; i < count; i++)
        out[i] = (int16_t)scores[i];
}

/* The shares add up to about 2^15, so the sums fit 32 bits. */
OB_KERNEL int32_t ob_mix(int16_t *out, const int32_t *shares, const int16_t *values, int count, int stride, int columns)
{
    int32_t sums[OB_COLUMNS_AT_ONCE], ends = 0;
    for (int n = 0; n < columns; n++)
        sums[n] = 0;
    OB_NO_UNROLL
    for (int i = 0; i < count; i++)
        for (int n = 0; n < columns; n++)
            sums[n] += shares[i] * values[i * stride + n];
    for (int n = 0; n < columns; n++) {
        out[n] = (int16_t)ob_between(ob_shifted(sums[n], 15), -OB_LARGEST, OB_LARGEST);
        ends |= ob_is_at_end(out[n]);
    }
    return ends;
}

OB_KERNEL int ob_integer_attention(int16_t *out, const int16_t *queries, const int16_t *keys, const int16_t *values,
                                   int32_t *scores, const uint16_t *bands, const int32_t *bias, const ob_attention_plan *plan)
{
    int64_t sums[OB_COLUMNS_AT_ONCE];
    int32_t ends = 0;
    OB_NO_UNROLL
    for (int q = 0; q < plan->queries; q++) {
        const int start = bands[2 * q], count = bands[2 * q + 1];
        for (int first = 0; first < count; first += OB_COLUMNS_AT_ONCE) {
            const int columns = ob_smaller(OB_COLUMNS_AT_ONCE, count - first);
            const int16_t *const query = queries + q * plan->depth;
            if (OB_LANES > 1 && columns == OB_COLUMNS_AT_ONCE) /* as a constant, the count fills vectors */
                ob_exact_products(sums, query, keys + start + first, plan->depth, plan->keys, OB_COLUMNS_AT_ONCE);
            else
                ob_exact_products(sums, query, keys + start + first, plan->depth, plan->keys, columns);
            for (int n = 0; n < columns; n++) {
                const int32_t added = bias ? bias[q * plan->bias_stride + first + n] : 0;
                const int32_t score = ob_narrowed(sums[n] * plan->multiplier >> plan->shift, OB_LARGEST_SCORE);
                scores[first + n] = added < -OB_LARGEST_SCORE ? added : score + added;
            }
        }
        ob_shares(scores, count, 15);
        for (int first = 0; first < plan->width; first += OB_COLUMNS_AT_ONCE)
            ends |= ob_mix(out + q * plan->width + first, scores, values + start * plan->width + first, count, plan->width,
                           ob_smaller(OB_COLUMNS_AT_ONCE, plan->width - first));
    }
    return ends * OB_SATURATED;
}
