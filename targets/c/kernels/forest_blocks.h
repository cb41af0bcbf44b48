/* Well-filled forests on up to 16 features, three levels at a time: one vector compares all seven splits of
 * a block, and a table turns the seven answers into one of the block's eight exits.
 *
 * The trees are filled up to one depth and stored layer by layer, so exit e of block i leads to block or
 * leaf 8i + e of the next layer. A root block may have fewer exits: its first splits send everything left. */
typedef struct {
    float thresholds[7]; /* split i has the children 2i + 1 and 2i + 2 */
    uint32_t features;   /* four bits for each split */
} ob_block;

typedef struct {
    int features, trees, layers, root_exits;
} ob_block_plan;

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

#if defined(__AVX2__)
enum { OB_TREES_IN_STEP = 5 };

OB_KERNEL size_t ob_answers(const ob_block *block, __m256 low, __m256 high, int features)
{
    const __m256i shifts = _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28);
    const __m256i chosen = _mm256_srlv_epi32(_mm256_set1_epi32((int)block->features), shifts);
    __m256 x = _mm256_permutevar8x32_ps(low, chosen);
    if (features > 8)
        x = _mm256_blendv_ps(x, _mm256_permutevar8x32_ps(high, chosen), _mm256_castsi256_ps(_mm256_slli_epi32(chosen, 28)));
    __m256 answers = _mm256_cmp_ps(x, _mm256_loadu_ps((const float *)block), _CMP_GE_OQ);
    return (uint32_t)_mm256_movemask_ps(answers);
}

/* Places count in fourths of a block, the unit that an address can scale by, and so does the table of exits. */
OB_KERNEL float ob_walk_group(float sum, __m256 low, __m256 high, const ob_block *blocks, const float *leaves,
                              const uint8_t *exits, const ob_block_plan *plan, size_t root, int trees)
{
    size_t at[OB_TREES_IN_STEP], count = (size_t)plan->trees;
    OB_UNROLL
    for (int tree = 0; tree < trees; tree++)
        at[tree] = 4 * (root + (size_t)tree);
    OB_UNROLL
    for (int layer = 0; layer < plan->layers; layer++) {
        const size_t fan_out = layer ? 8 : (size_t)plan->root_exits;
        OB_UNROLL
        for (int tree = 0; tree < trees; tree++) {
            const ob_block *block = (const ob_block *)((const char *)blocks + 8 * at[tree]);
            at[tree] = fan_out * at[tree] + exits[ob_answers(block, low, high, plan->features)];
        }
        blocks += count;
        count *= fan_out;
    }
    OB_UNROLL
    for (int tree = 0; tree < trees; tree++)
        sum += *(const float *)((const char *)leaves + at[tree]);
    return sum;
}
#endif

OB_KERNEL void ob_block_forest(float *out, float sum, const float *in, float marker, const ob_block *blocks,
                               const uint8_t *missing_goes_right, const float *leaves, const uint8_t *exits,
                               const ob_block_plan *plan)
{
#if defined(__AVX2__)
    const __m256 low = ob_load_eight(in, plan->features);
    const __m256 high = plan->features > 8 ? ob_load_eight(in + 8, plan->features - 8) : low;
    int missing = _mm256_movemask_ps(_mm256_cmp_ps(low, high, _CMP_UNORD_Q));
    for (int i = 0; i < plan->features && !ob_is_nan(marker); i++)
        missing |= in[i] == marker;
    if (!missing) {
        const int rest = plan->trees % OB_TREES_IN_STEP;
        const size_t grouped = (size_t)(plan->trees - rest);
        OB_NO_UNROLL
        for (size_t root = 0; root != grouped; root += OB_TREES_IN_STEP)
            sum = ob_walk_group(sum, low, high, blocks, leaves, exits, plan, root, OB_TREES_IN_STEP);
        *out = ob_walk_group(sum, low, high, blocks, leaves, exits, plan, grouped, rest);
        return;
    }
#endif
    (void)exits;
    *out = ob_walk_by_steps(sum, in, marker, blocks, missing_goes_right, leaves, plan);
}
