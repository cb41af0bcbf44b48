/* The long scales of a wavelet bank, by FFT. The channels lie across the lanes, so each twiddle is one number, and a
 * complex value is two vectors.
 *
 * A transform of `blocks` times `block` values is one of radix 4 within each block, then a plain sum over the blocks. That
 * sum gives `outputs` results at a time, a block apart, and stops at those that are wanted. */
typedef struct {
    int block, blocks, outputs;
    int transforms; /* each gives one complex scale, or two real ones */
} ob_fft_plan;

/* `responses` are the wavelets' spectra. `room` takes two complex arrays of the transform's size. */
OB_KERNEL void ob_fft_bank(float *out, const float *in, float *room, const float *responses, const int32_t *targets,
                           const int32_t *order, const float *twiddles, const float *turns, const ob_fft_plan *fft,
                           const ob_bank_plan *plan);
