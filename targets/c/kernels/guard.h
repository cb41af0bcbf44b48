/* The checks between the caller and the model, which keep the output finite. Most return flags. The last flag
 * stays inside the step: some input has never had a good value. */
enum {
    OB_NO_FLAGS = 0, OB_WARMING_UP = 1, OB_HELD = 2, OB_BAD_INPUT = 4, OB_STALE = 8, OB_SATURATED = 16, OB_UNSEEN = 256
};

/* Copies [step, channel] to `clean`. A value that is not finite becomes its channel's last good one. */
OB_KERNEL int ob_take_input(float *clean, const float *input, float *last_good, uint32_t *age, int steps,
                            int channels, uint32_t hold_limit, int nan_is_missing);
/* Counts samples until the window is full. It starts once each channel has had a good value. */
OB_KERNEL int ob_warm_up(uint32_t *samples, uint32_t window, int flags);
/* Saturates if a value lies outside the range that a quantised model was calibrated for. */
OB_KERNEL int ob_watch(const float *values, const float *low, const float *high, int steps, int channels);
/* Clamps each value to its channel's limits. */
OB_KERNEL int ob_limit(float *out, const float *in, const float *low, const float *high, int count);
/* Renews a state, unless this step has no result. A state that has overflowed starts again from zero. */
OB_KERNEL int ob_carry(float *carried, const float *next, int count, int flags);
/* Keeps a new result, or repeats the last one with its flags. A result that has gone stale stays so until the next. */
OB_KERNEL int ob_hold(float *output, float *held, uint32_t *status, int count, int flags);
/* Zeroes the output of a step without a result, and clamps one that is not finite. */
OB_KERNEL int ob_finish(float *output, int count, int flags);
/* Whether a scaler can use these numbers. */
OB_KERNEL int ob_is_scaling(const float *mean, const float *std, int count, int may_be_negative);
