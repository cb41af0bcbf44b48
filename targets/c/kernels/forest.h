/* Decision forests. A group of trees is walked in step, level by level and with no branch, so that the
 * loads of one tree hide the latency of the others, and the time does not depend on the input.
 *
 * Features become unsigned keys that sort as the floats do. Each has two slots, which differ only for a
 * missing value: lowest in one, highest in the other. A node picks its default side by its slot.
 * Slot 0 always holds the lowest key, so a leaf reads it, steps nowhere, and keeps its value as its bound.
 * At a split, a key above the bound goes right; at a category test, the bound is where its set starts. */
typedef struct {
    OB_FOREST_INDEX slot; /* category tests use the slots from 1 + 2 * features on */
    OB_FOREST_INDEX step; /* from this node to its left child; the right child follows that */
} ob_link;

enum { OB_XGBOOST, OB_LIGHTGBM, OB_ONNX }; /* they differ in what is a category, and in what meets the marker */

/* Turns the features into keys. A feature is missing if it is NaN or meets the marker. */
OB_KERNEL void ob_forest_keys(uint32_t *keys, const float *in, int features, int categorical, float marker, int dialect);
/* For narrow bounds: a key becomes the count of its feature's `edges` that lie below it. */
OB_KERNEL void ob_bin_keys(uint32_t *keys, int features, const uint32_t *edges, const uint32_t *counts);

/* Each walk gives one output. With float leaves that is `start` plus their sum, and `multipliers` is NULL. With whole
 * leaves it is `start` times their weighted sum. */
OB_KERNEL void ob_forest(float *out, float start, const int32_t *multipliers, const uint32_t *keys, int features,
                         const void *bounds, int bytes, const ob_link *links, const uint32_t *roots, const uint32_t *depths,
                         int groups, int group_size, const uint32_t *sets);
/* Trees that are filled up to one depth need no links: node i has the children 2i and 2i + 1, from 1 on. */
OB_KERNEL void ob_filled_forest(float *out, float start, const int32_t *multipliers, const uint32_t *keys, const void *bounds,
                                int bound_bytes, const void *leaves, int leaf_bytes, const uint8_t *slots, int trees, int depth);
