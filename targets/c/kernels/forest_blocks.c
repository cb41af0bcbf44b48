/* Well-filled forests, one split at a time. This walk also takes each row with a missing value. */

OB_KERNEL size_t ob_exit_by_steps(const ob_block *block, const float *in, uint32_t missing_goes_right, float marker)
{
    uint32_t split = 0;
    for (int level = 0; level < 3; level++) {
        const float x = in[block->features >> 4 * split & 15];
        const int missing = ob_is_nan(x) || x == marker;
        split = 2 * split + 1 + (missing ? missing_goes_right >> split & 1 : x >= block->thresholds[split]);
    }
    return split - 7;
}

/* Each walk adds the leaves in the trees' order, as the training library does, so the sum has the same bits. */
OB_KERNEL float ob_walk_by_steps(float sum, const float *in, float marker, const ob_block *blocks,
                                 const uint8_t *missing_goes_right, const float *leaves, const ob_block_plan *plan)
{
    OB_NO_UNROLL
    for (int tree = 0; tree < plan->trees; tree++) {
        size_t at = (size_t)tree, first = 0, count = (size_t)plan->trees;
        for (int layer = 0; layer < plan->layers; layer++) {
            const size_t fan_out = layer ? 8 : (size_t)plan->root_exits;
            at = fan_out * at + ob_exit_by_steps(blocks + first + at, in, missing_goes_right[first + at], marker);
            first += count;
            count *= fan_out;
        }
        sum += leaves[at];
    }
    return sum;
}

OB_KERNEL void ob_block_forest(float *out, float sum, const float *in, float marker, const ob_block *blocks,
                               const uint8_t *missing_goes_right, const float *leaves, const uint8_t *exits,
                               const ob_block_plan *plan)
{
#if defined(OB_TUNED_BLOCK_WALK)
    if (ob_walk_by_vectors(out, sum, in, marker, blocks, leaves, exits, plan))
        return;
#endif
    (void)exits;
    *out = ob_walk_by_steps(sum, in, marker, blocks, missing_goes_right, leaves, plan);
}
