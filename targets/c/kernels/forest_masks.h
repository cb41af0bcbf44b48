/* A tiny forest with no walk. Each slot of the keys falls into a bin, whose row has a bit for each leaf of each
 * tree that it leaves open. One leaf of each tree stays open in all rows. */
typedef struct {
    uint16_t slot, is_category, first_edge, edges, first_row;
} ob_test;

OB_KERNEL void ob_masked_forest(float *out, const float *starts, int outputs, const uint32_t *keys, const ob_test *tests,
                                int test_count, const uint32_t *edges, const uint32_t *masks, const float *leaves,
                                const uint8_t *tree_outputs, int trees);
