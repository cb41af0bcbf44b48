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

/* One output, which is `sum` plus a leaf of each tree. A feature is missing if it is NaN or equals the marker. */
OB_KERNEL void ob_block_forest(float *out, float sum, const float *in, float marker, const ob_block *blocks,
                               const uint8_t *missing_goes_right, const float *leaves, const uint8_t *exits,
                               const ob_block_plan *plan);
