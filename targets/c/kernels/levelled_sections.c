/* Recursive filters around a level. */

OB_KERNEL void ob_levelled_lanes(float *out, const float *in, const float *state, const float *has_level,
                                 const float *numbers, const float *steady_state, float pace, float steady_gain,
                                 int sections, int channels, int count)
{
    const ob_vec sample = ob_load(in, count);
    const ob_vec level = *has_level != 0.0f ? ob_load(state + 2 * sections * channels, count) : sample;
    ob_vec x = ob_sub(sample, level);
    const ob_vec next_level = ob_settle(ob_fma(x, ob_splat(pace), level));
    const ob_vec move = ob_sub(next_level, level); /* as it was rounded */
    for (int i = 0; i < 2 * sections; i += 2, numbers += 6) {
        const ob_vec first = ob_load(state + i * channels, count), second = ob_load(state + (i + 1) * channels, count);
        const ob_vec y = ob_fma(x, ob_splat(numbers[0]), first), sign = ob_splat(numbers[5]);
        ob_vec first_step = ob_fma(y, ob_splat(-numbers[3]), ob_fma(x, ob_splat(numbers[1]), second));
        ob_vec second_step = ob_fma(y, ob_splat(-numbers[4]), ob_mul(x, ob_splat(numbers[2])));
        first_step = ob_fma(move, ob_splat(-steady_state[i]), first_step);
        second_step = ob_fma(move, ob_splat(-steady_state[i + 1]), second_step);
        ob_store(out + (i + 1) * channels, ob_settle(ob_fma(first, sign, first_step)), count);
        ob_store(out + (i + 2) * channels, ob_settle(ob_fma(second, sign, second_step)), count);
        x = y;
    }
    ob_store(out + (2 * sections + 1) * channels, next_level, count);
    ob_store(out, ob_fma(level, ob_splat(steady_gain), x), count);
}

OB_KERNEL void ob_levelled_sections(float *out, const float *in, const float *state, const float *has_level,
                                    const float *numbers, const float *steady_state, float pace, float steady_gain,
                                    int sections, int channels)
{
    const int whole = channels - channels % OB_LANES;
    OB_NO_UNROLL
    for (int c = 0; c < whole; c += OB_LANES)
        ob_levelled_lanes(out + c, in + c, state + c, has_level, numbers, steady_state, pace, steady_gain, sections,
                          channels, OB_LANES);
    if (channels > whole)
        ob_levelled_lanes(out + whole, in + whole, state + whole, has_level, numbers, steady_state, pace, steady_gain,
                          sections, channels, channels - whole);
}
