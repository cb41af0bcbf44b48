/* Recursive filters. */

/* A state that decays would else pass through the denormal numbers, which some cores take far longer over. */
OB_KERNEL ob_vec ob_settle(ob_vec state) { return ob_if_less(ob_abs(state), ob_splat(1e-25f), ob_splat(0.0f), state); }

OB_KERNEL void ob_section_lanes(float *out, const float *in, const float *state, const float *numbers, int sections,
                                int channels, int count)
{
    ob_vec x = ob_load(in, count);
    for (int i = 0; i < 2 * sections; i += 2, numbers += 6) {
        const ob_vec first = ob_load(state + i * channels, count), second = ob_load(state + (i + 1) * channels, count);
        const ob_vec y = ob_fma(x, ob_splat(numbers[0]), first), sign = ob_splat(numbers[5]);
        const ob_vec first_step = ob_fma(y, ob_splat(-numbers[3]), ob_fma(x, ob_splat(numbers[1]), second));
        const ob_vec second_step = ob_fma(y, ob_splat(-numbers[4]), ob_mul(x, ob_splat(numbers[2])));
        ob_store(out + (i + 1) * channels, ob_settle(ob_fma(first, sign, first_step)), count);
        ob_store(out + (i + 2) * channels, ob_settle(ob_fma(second, sign, second_step)), count);
        x = y;
    }
    ob_store(out, x, count);
}

OB_KERNEL void ob_sections(float *out, const float *in, const float *state, const float *numbers, int sections,
                           int channels)
{
    const int whole = channels - channels % OB_LANES;
    OB_NO_UNROLL
    for (int c = 0; c < whole; c += OB_LANES)
        ob_section_lanes(out + c, in + c, state + c, numbers, sections, channels, OB_LANES);
    if (channels > whole)
        ob_section_lanes(out + whole, in + whole, state + whole, numbers, sections, channels, channels - whole);
}
