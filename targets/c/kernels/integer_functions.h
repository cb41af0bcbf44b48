/* Integer layers without weights. compiler/ops/integer.py defines their bits. */

OB_SHARED int ob_table(int16_t *out, const int16_t *in, int count, const int16_t *table, int32_t first, int segments, int shift)
{
    int32_t ends = 0, i = 0;
#if defined(OB_TUNED) && defined(__AVX2__)
    /* One gathered word holds both ends of a segment. */
    const __m256i last = _mm256_set1_epi32((segments << shift) - 1), half = _mm256_set1_epi32(1 << shift >> 1);
    const __m256i shifts = _mm256_set1_epi32(shift);
    for (; i + 8 <= count; i += 8) {
        const __m256i given = _mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)(const void *)(in + i)));
        const __m256i moved = _mm256_sub_epi32(given, _mm256_set1_epi32(first));
        const __m256i x = _mm256_min_epi32(_mm256_max_epi32(moved, _mm256_setzero_si256()), last);
        const __m256i pair = _mm256_i32gather_epi32((const int *)(const void *)table, _mm256_srlv_epi32(x, shifts), 2);
        const __m256i below = _mm256_srai_epi32(_mm256_slli_epi32(pair, 16), 16);
        const __m256i rise = _mm256_sub_epi32(_mm256_srai_epi32(pair, 16), below);
        const __m256i part = _mm256_mullo_epi32(rise, _mm256_and_si256(x, _mm256_set1_epi32((1 << shift) - 1)));
        const __m256i y = _mm256_add_epi32(below, _mm256_srav_epi32(_mm256_add_epi32(part, half), shifts));
        ends |= _mm256_movemask_epi8(_mm256_cmpeq_epi32(_mm256_abs_epi32(y), _mm256_set1_epi32(OB_LARGEST))) != 0;
        _mm_storeu_si128((__m128i *)(void *)(out + i), _mm_packs_epi32(_mm256_castsi256_si128(y), _mm256_extracti128_si256(y, 1)));
    }
#endif
    OB_NO_UNROLL
    for (; i < count; i++) {
        const int32_t x = ob_between(in[i] - first, 0, ((int32_t)segments << shift) - 1);
        const int32_t below = table[x >> shift], rise = table[(x >> shift) + 1] - below;
        const int32_t y = below + ob_shifted(rise * (x & (((int32_t)1 << shift) - 1)), shift);
        ends |= ob_is_at_end(y);
        out[i] = (int16_t)y;
    }
    return ends * OB_SATURATED;
}

OB_KERNEL int ob_integer_root(int16_t *out, const int16_t *in, int count, int shift)
{
    int32_t ends = 0;
    OB_NO_UNROLL
    for (int i = 0; i < count; i++) {
        int32_t root = 0;
        for (int32_t bit = 1 << 14; bit; bit >>= 1)
            root += (root + bit) * (root + bit) <= in[i] * ((int32_t)1 << shift) ? bit : 0;
        out[i] = (int16_t)(in[i] < 0 ? -OB_LARGEST : root);
        ends |= ob_is_at_end(out[i]);
    }
    return ends * OB_SATURATED;
}

OB_KERNEL int32_t ob_integer_combine(int32_t x, int32_t y, int function)
{
    switch (function) {
    case OB_SUBTRACT: return x - y;
    case OB_MULTIPLY: return x * y;
    case OB_DIVIDE: return y ? x / y : 0;
    case OB_MINIMUM: return x < y ? x : y;
    case OB_MAXIMUM: return x > y ? x : y;
    case OB_LESS: return x < y;
    case OB_LESS_EQUAL: return x <= y;
    case OB_EQUAL: return x == y;
    case OB_KEEP_IF: return y ? x : 0;
    default: return x + y;
    }
}

/* An input with a step of 0 is one value for all elements. */
OB_KERNEL int ob_integer_binary(int16_t *out, const int16_t *x, int x_step, const int16_t *y, int y_step, int count,
                                int function, int left_shift, int right_shift, int shift, int32_t low)
{
    int32_t ends = 0;
    OB_NO_UNROLL
    for (int i = 0; i < count; i++) {
        const int32_t a = x[i * x_step] * ((int32_t)1 << left_shift), b = y[i * y_step] * ((int32_t)1 << right_shift);
        const int32_t exact = function != OB_PRELU ? ob_integer_combine(a, b, function) : a < 0 ? x[i * x_step] * b : a;
        const int32_t z = function == OB_DIVIDE && !b ? (int32_t)OB_LARGEST : ob_between(ob_shifted(exact, shift), low, OB_LARGEST);
        ends |= ob_is_at_end(z);
        out[i] = (int16_t)z;
    }
    return ends * OB_SATURATED;
}

OB_KERNEL int ob_integer_pool(int16_t *out, const int16_t *in, int channels, int taps_y, int stride_y, int taps_x,
                              int stride_x, int function, int shift)
{
    int32_t ends = 0;
    OB_NO_UNROLL
    for (int c = 0; c < channels; c++) {
        int32_t total = function == OB_ADD ? 0 : in[c];
        for (int y = 0; y < taps_y; y++)
            for (int x = 0; x < taps_x; x++)
                total = ob_integer_combine(total, in[y * stride_y + x * stride_x + c], function);
        out[c] = (int16_t)ob_between(ob_shifted(total, shift), -OB_LARGEST, OB_LARGEST);
        ends |= ob_is_at_end(out[c]);
    }
    return ends * OB_SATURATED;
}
