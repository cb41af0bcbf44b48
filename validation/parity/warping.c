/* Dynamic time warping of two series of one length, with the absolute difference as the cost.
 *
 * The path keeps within `band` of the diagonal, so only that band of the table is stored: its cell k in row i
 * pairs a[i] with b[i + k - band]. In the row above, cell k lies diagonally before it and cell k + 1 straight up. */
#include <stdint.h>

/* The cell from which the best path comes. */
enum { DIAGONAL, UP, LEFT };

static void find_moves(const double *a, const double *b, int64_t count, int64_t band, uint8_t *moves, double *two_rows)
{
    const int64_t width = 2 * band + 1;
    /* Each row holds the best paths' total costs, with an infinite one at either end. */
    double *above = two_rows + 1;
    double *current = above + width + 2;
    for (int64_t k = 0; k < 2 * (width + 2); k++)
        two_rows[k] = __builtin_inf();
    above[band] = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t first = band > i ? band - i : 0;
        const int64_t end = count - i + band < width ? count - i + band : width;
        double left = __builtin_inf();
        for (int64_t k = first; k < end; k++) {
            const int is_up_better = above[k + 1] < above[k];
            const double from_above = is_up_better ? above[k + 1] : above[k];
            const uint8_t move_from_above = is_up_better ? UP : DIAGONAL;
            const int is_left_better = left < from_above;
            moves[i * width + k] = is_left_better ? LEFT : move_from_above;
            current[k] = (is_left_better ? left : from_above) + __builtin_fabs(a[i] - b[i + k - band]);
            left = current[k];
        }
        double *const done = current;
        current = above;
        above = done;
    }
}

/* Writes what the best path costs at each sample of `a`. `moves` has room for 2 * band + 1 entries for each sample,
 * and `two_rows` for two rows of 2 * band + 3. */
void onbeat_warp(double *costs, const double *a, const double *b, int64_t count, int64_t band, uint8_t *moves,
                 double *two_rows)
{
    const int64_t width = 2 * band + 1;
    find_moves(a, b, count, band, moves, two_rows);
    for (int64_t i = 0; i < count; i++)
        costs[i] = 0;

    /* The path is followed back from its end. */
    int64_t i = count - 1, k = band;
    while (i >= 0) {
        costs[i] += __builtin_fabs(a[i] - b[i + k - band]);
        switch (moves[i * width + k]) {
        case DIAGONAL:
            i--;
            break;
        case UP:
            i--;
            k++;
            break;
        default: /* LEFT */
            k--;
        }
    }
}
