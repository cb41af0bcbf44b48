/* As ob_sections, for a signal whose offset would cost it its digits. The sections take only the distance from a level,
 * which is the last row of the state, or the sample itself unless `has_level`.
 *
 * The level moves by `pace` times that distance. `steady_state` is the state that a constant input of 1 leads to, so
 * taking that many moves out of the state leaves all later results as they were. */
OB_KERNEL void ob_levelled_sections(float *out, const float *in, const float *state, const float *has_level,
                                    const float *numbers, const float *steady_state, float pace, float steady_gain,
                                    int sections, int channels);
