/* A dense layer or a convolution, as one matrix product whose rows are read in place. A row of the input is `taps_y` by
 * `taps_x` runs of `depth` floats, and a row of the result has `width`. A stride counts floats. */
typedef struct {
    int rows, in_stride, out_stride;
    int taps_y, stride_y, taps_x, stride_x, depth;
    int width, narrow, tile_rows, tile_vectors;
    int activation;
    int weight_stride; /* from one row to the next where the weights are a plain matrix, else 0 */
    int weight_bytes;
    int adds; /* to what `out` holds, in place of the bias */
} ob_linear_plan;
