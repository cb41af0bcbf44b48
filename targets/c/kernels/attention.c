/* Softmax and attention. */

enum { OB_QUERIES_IN_TILE = 12 };

/* Lanes past `count` become minus infinity, so that they take no share. */
OB_KERNEL ob_vec ob_score(const float *in, const float *bias, float scale, int at, int count)
{
    const float lanes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const ob_vec x = ob_load(in + at, count), y = bias ? ob_fma(x, ob_splat(scale), ob_load(bias + at, count)) : x;
    return count < OB_LANES ? ob_if_less(ob_load(lanes, OB_LANES), ob_splat((float)count), y, ob_splat(-OB_INFINITY)) : y;
}

/* e^x for x up to 0, by a minimax polynomial within 1e-7. At the lower end 2^n is exactly zero. */
OB_KERNEL ob_vec ob_exp_below_zero(ob_vec x)
{
    const float terms[] = {1.32647423e-3f, 9.67151798e-3f, 5.55073376e-2f, 0.24022242f, 0.693146978f, 1.0f};
    const ob_vec power = ob_max(ob_splat(-127.0f), ob_mul(x, ob_splat(1.44269504f))), n = ob_round(power);
    return ob_mul(ob_polynomial(ob_sub(power, n), terms, 6), ob_pow2(n));
}

/* A softmax before its division: of `in * scale + bias`, or of `in` where there is no bias. Returns the sum. `out` may
 * be the same array as `in`. */
OB_KERNEL float ob_powers(float *out, const float *in, const float *bias, float scale, int count)
{
    const int whole = count - count % OB_LANES, rest = count - whole;
    const ob_vec last = rest ? ob_score(in, bias, scale, whole, rest) : ob_splat(-OB_INFINITY);
    ob_vec most = last;
    for (int i = 0; i < whole; i += OB_LANES) {
        const ob_vec score = ob_score(in, bias, scale, i, OB_LANES);
        ob_store(out + i, score, OB_LANES);
        most = ob_max(most, score);
    }
    most = ob_splat(ob_highest(most));
    ob_vec sum = rest ? ob_exp_below_zero(ob_sub(last, most)) : ob_splat(0.0f);
    if (rest)
        ob_store(out + whole, sum, rest);
    OB_NO_UNROLL
    for (int i = 0; i < whole; i += OB_LANES) {
        const ob_vec power = ob_exp_below_zero(ob_sub(ob_load(out + i, OB_LANES), most));
        ob_store(out + i, power, OB_LANES);
        sum = ob_add(sum, power);
    }
    return ob_sum(sum);
}

/* Divides the values by their sum. */
OB_KERNEL void ob_share_out(float *values, float sum, int count)
{
    const ob_vec share = ob_splat(1.0f / sum);
    for (int i = 0; i < count; i += OB_LANES) {
        const int lanes = count % OB_LANES ? ob_smaller(count - i, OB_LANES) : OB_LANES;
        ob_store(values + i, ob_mul(ob_load(values + i, lanes), share), lanes);
    }
}

OB_KERNEL void ob_softmax(float *out, const float *in, int count)
{
    ob_share_out(out, ob_powers(out, in, NULL, 1.0f, count), count);
}

OB_KERNEL void ob_attention(float *out, const float *queries, const float *keys, const float *values, float *scores,
                            const int32_t *starts, const float *bias, int bias_stride, const float *zeros,
                            const ob_linear_plan *to_scores, const ob_linear_plan *to_out, int query_count, float scale)
{
    const int rows = to_scores->rows, band = to_scores->width;
    float sums[OB_QUERIES_IN_TILE];
    OB_NO_UNROLL
    for (int tile = 0; tile * rows < query_count; tile++) {
        const int first = ob_smaller(tile * rows, query_count - rows);
        ob_linear(scores, queries + first * to_scores->depth, keys + starts[tile], zeros, to_scores,
                  OB_UNUSED, OB_UNUSED, OB_FORWARDS);
        OB_NO_UNROLL
        for (int r = 0; r < rows; r++)
            sums[r] = ob_powers(scores + r * band, scores + r * band, bias + (tile * rows + r) * bias_stride, scale, band);
        ob_linear(out + first * to_out->width, scores, values + starts[tile] * to_out->width, zeros, to_out,
                  OB_UNUSED, OB_UNUSED, OB_FORWARDS);
        for (int r = 0; r < rows; r++) /* the results are fewer than the scores */
            ob_share_out(out + (first + r) * to_out->width, sums[r], to_out->width);
    }
}
