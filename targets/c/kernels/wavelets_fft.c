/* Wavelet banks by FFT. */

typedef struct {
    ob_vec re, im;
} ob_complex;

enum { OB_MOST_OUTPUTS = 6, OB_COMPLEX = 2 * OB_LANES };

OB_KERNEL ob_complex ob_load_complex(const float *from)
{
    ob_complex z;
    z.re = ob_load(from, OB_LANES);
    z.im = ob_load(from + OB_LANES, OB_LANES);
    return z;
}

OB_KERNEL void ob_store_complex(float *to, ob_vec re, ob_vec im)
{
    ob_store(to, re, OB_LANES);
    ob_store(to + OB_LANES, im, OB_LANES);
}

/* `factor` is its real part, then its imaginary part, then minus that. */
OB_KERNEL ob_complex ob_turn(ob_complex z, const float *factor)
{
    ob_complex turned;
    turned.re = ob_fma(z.im, ob_splat(factor[2]), ob_mul(z.re, ob_splat(factor[0])));
    turned.im = ob_fma(z.re, ob_splat(factor[1]), ob_mul(z.im, ob_splat(factor[0])));
    return turned;
}

OB_KERNEL void ob_butterfly(float *to, int step, ob_complex a, ob_complex b, ob_complex c, ob_complex d)
{
    const ob_vec even_re = ob_add(a.re, c.re), even_im = ob_add(a.im, c.im);
    const ob_vec odd_re = ob_add(b.re, d.re), odd_im = ob_add(b.im, d.im);
    const ob_vec near_re = ob_sub(a.re, c.re), near_im = ob_sub(a.im, c.im);
    const ob_vec far_re = ob_sub(b.re, d.re), far_im = ob_sub(b.im, d.im);
    ob_store_complex(to, ob_add(even_re, odd_re), ob_add(even_im, odd_im));
    ob_store_complex(to + step, ob_sub(near_re, far_im), ob_add(near_im, far_re));
    ob_store_complex(to + 2 * step, ob_sub(even_re, odd_re), ob_sub(even_im, odd_im));
    ob_store_complex(to + 3 * step, ob_add(near_re, far_im), ob_sub(near_im, far_re));
}

/* Of `values` times `factors`, each block in turn. `order` gives the value that each place takes. */
OB_KERNEL void ob_fft_blocks(float *work, const float *values, const int32_t *order, const float *factors, int factor_step,
                             const float *twiddles, const ob_fft_plan *fft)
{
    OB_NO_UNROLL
    for (int b = 0; b < fft->blocks; b++, work += fft->block * OB_COMPLEX) {
        const float *twiddle = twiddles;
        OB_NO_UNROLL
        for (int i = 0; i < fft->block; i += 4, order += 4, factors += 4 * factor_step) {
            ob_complex z[4];
            OB_UNROLL
            for (int k = 0; k < 4; k++)
                z[k] = ob_turn(ob_load_complex(values + order[k] * OB_COMPLEX), factors + k * factor_step);
            ob_butterfly(work + i * OB_COMPLEX, OB_COMPLEX, z[0], z[1], z[2], z[3]);
        }
        OB_UNROLL
        for (int span = 4; span < fft->block; span *= 4) {
            const int step = span * OB_COMPLEX;
            OB_NO_UNROLL
            for (int i = 0; i < fft->block / 4; i++) {
                float *const z = work + (i / span * 4 * span + i % span) * OB_COMPLEX;
                const float *const w = twiddle + i % span * 9;
                ob_butterfly(z, step, ob_load_complex(z), ob_turn(ob_load_complex(z + step), w),
                             ob_turn(ob_load_complex(z + 2 * step), w + 3), ob_turn(ob_load_complex(z + 3 * step), w + 6));
            }
            twiddle += 9 * span;
        }
    }
}

/* `shifts` turn each block for this time in it, and `turns` for each output. */
OB_KERNEL void ob_fft_sums(ob_vec *sums, const float *work, const float *shifts, const float *turns, const ob_fft_plan *fft)
{
    OB_UNROLL
    for (int q = 0; q < fft->outputs; q++) {
        sums[2 * q] = ob_load(work, OB_LANES);
        sums[2 * q + 1] = ob_load(work + OB_LANES, OB_LANES);
    }
    OB_NO_UNROLL
    for (int b = 1; b < fft->blocks; b++, shifts += 3) {
        const ob_complex z = ob_turn(ob_load_complex(work + b * fft->block * OB_COMPLEX), shifts);
        const ob_vec minus = ob_negate(z.im);
        OB_UNROLL
        for (int q = 0; q < fft->outputs; q++, turns += 2) {
            sums[2 * q] = ob_fma(minus, ob_splat(turns[1]), ob_fma(z.re, ob_splat(turns[0]), sums[2 * q]));
            sums[2 * q + 1] = ob_fma(z.re, ob_splat(turns[1]), ob_fma(z.im, ob_splat(turns[0]), sums[2 * q + 1]));
        }
    }
}

/* `room` takes the spectrum and the work, of one transform each. `targets` has each transform's two scales. */
OB_KERNEL void ob_fft_lanes(float *out, const float *in, float *room, const float *responses, const int32_t *targets,
                            const int32_t *order, const float *twiddles, const float *turns, int count,
                            const ob_fft_plan *fft, const ob_bank_plan *plan)
{
    const int size = fft->block * fft->blocks, run = 2 * (fft->blocks - 1) * fft->outputs;
    const int pair = plan->output == OB_AS_COMPLEX ? 2 : 1, row = plan->channels * plan->scales * pair;
    const float one[3] = {1.0f, 0.0f, 0.0f};
    const float *const shifts = turns + (fft->blocks + fft->outputs - 1) / fft->outputs * run;
    float *const spectrum = room, *const work = room + size * OB_COMPLEX;
    ob_vec sums[2 * OB_MOST_OUTPUTS];

    /* With time reversed, the forward transform is the inverse one. */
    ob_fill(spectrum, 0.0f, size * OB_COMPLEX);
    for (int t = 0; t < plan->length; t++)
        ob_store(spectrum + (size - t) % size * OB_COMPLEX, ob_load(in + t * plan->channels, count), OB_LANES);
    ob_fft_blocks(work, spectrum, order, one, 0, twiddles, fft);
    for (int first = 0; first < fft->blocks; first += fft->outputs) {
        OB_NO_UNROLL
        for (int t = 0; t < fft->block; t++) {
            ob_fft_sums(sums, work + t * OB_COMPLEX, shifts + 3 * t * (fft->blocks - 1), turns + first / fft->outputs * run, fft);
            OB_UNROLL
            for (int q = 0; q < fft->outputs; q++)
                if (first + q < fft->blocks)
                    ob_store_complex(spectrum + ((first + q) * fft->block + t) * OB_COMPLEX, sums[2 * q], sums[2 * q + 1]);
        }
    }

    OB_NO_UNROLL
    for (int i = 0; i < fft->transforms; i++, targets += 2) {
        ob_fft_blocks(work, spectrum, order, responses + 3 * i * size, 3, twiddles, fft);
        OB_NO_UNROLL
        for (int t = 0; t < ob_smaller(fft->block, plan->length); t++) {
            ob_fft_sums(sums, work + t * OB_COMPLEX, shifts + 3 * t * (fft->blocks - 1), turns, fft);
            OB_UNROLL
            for (int q = 0; q < fft->outputs; q++) {
                if (q == fft->outputs - 1 && q * fft->block + t >= plan->length)
                    break;
                float *const to = out + (q * fft->block + t) * row;
                /* A scale without a partner is the second one too, and the first overwrites that. */
                if (plan->parts == 1)
                    ob_store_coefficients(to + targets[1], plan->scales, sums + 2 * q + 1, plan, count);
                ob_store_coefficients(to + targets[0] * pair, plan->scales, sums + 2 * q, plan, count);
            }
        }
    }
}

OB_KERNEL void ob_fft_bank(float *out, const float *in, float *room, const float *responses, const int32_t *targets,
                           const int32_t *order, const float *twiddles, const float *turns, const ob_fft_plan *fft,
                           const ob_bank_plan *plan)
{
    const int whole = plan->channels - plan->channels % OB_LANES;
    const int columns = plan->scales * (plan->output == OB_AS_COMPLEX ? 2 : 1);
    OB_NO_UNROLL
    for (int c = 0; c < whole; c += OB_LANES)
        ob_fft_lanes(out + c * columns, in + c, room, responses, targets, order, twiddles, turns, OB_LANES, fft, plan);
    if (plan->channels > whole)
        ob_fft_lanes(out + whole * columns, in + whole, room, responses, targets, order, twiddles, turns,
                     plan->channels - whole, fft, plan);
}
