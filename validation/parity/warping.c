/* Dynamic time warping of two series of one length, with the absolute difference as the cost. */
#include <stdint.h>

enum { DIAGONAL, UP, LEFT };

/* Writes what the best path costs at each sample of `a`. The path keeps within `band` of the diagonal. `moves` has room
 * for 2 * band + 1 entries a sample, and `rows` for two rows of 2 * band + 3. */
void onbeat_warp(double *costs, const double *a, const double *b, int64_t count, int64_t band, uint8_t *moves, double *rows)
{
    const int64_t width = 2 * band + 1;
    double *above = rows + 1, *own = rows + width + 3;
    for (int64_t k = 0; k < 2 * (width + 2); k++)
        rows[k] = __builtin_inf();
    above[band] = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t first = band > i ? band - i : 0, end = count - i + band < width ? count - i + band : width;
        double left = __builtin_inf();
        for (int64_t k = first; k < end; k++) {
            const double earlier = above[k + 1] < above[k] ? above[k + 1] : above[k];
            moves[i * width + k] = (uint8_t)(left < earlier ? LEFT : above[k + 1] < above[k]);
            own[k] = left = (left < earlier ? left : earlier) + __builtin_fabs(a[i] - b[i + k - band]);
        }
        double *const done = own;
        own = above;
        above = done;
        costs[i] = 0;
    }
    for (int64_t i = count - 1, k = band; i >= 0;) {
        const int move = moves[i * width + k];
        costs[i] += __builtin_fabs(a[i] - b[i + k - band]);
        i -= move != LEFT;
        k += move == UP ? 1 : move == LEFT ? -1 : 0;
    }
}
