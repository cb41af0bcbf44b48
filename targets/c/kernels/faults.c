/* How long SATURATED lasts. */

#define OB_FOREVER 0x7fffffffu /* ticks that never run out */

OB_KERNEL void ob_at_least(uint32_t *ticks, uint32_t least)
{
    if (*ticks < least)
        *ticks = least;
}

OB_RARE void ob_start_fault(uint32_t *left, uint32_t *onward, const int32_t *ticks, int clock, int clocks)
{
    ob_at_least(left + clock, (uint32_t)ticks[clock] + 1);
    for (int slower = clock + 1; slower < clocks; slower++)
        ob_at_least(onward + slower, (uint32_t)ticks[slower]);
}

OB_KERNEL void ob_remember(int *faults, uint32_t *left, uint32_t *onward, const int32_t *ticks, int clock, int clocks)
{
    if (OB_RARELY(*faults))
        ob_start_fault(left, onward, ticks, clock, clocks);
    *faults = 0;
}

OB_RARE void ob_age_faults(uint32_t *left, uint32_t *onward, int clocks, int reached, int flags)
{
    int is_handed_on = 0, lasts = 0;
    for (int clock = 0; clock < clocks; clock++) {
        if (flags & OB_UNSEEN) { /* nothing of such a step reaches a result */
            left[clock] = 0;
        } else if (clock <= reached) {
            if (is_handed_on)
                ob_at_least(left + clock, onward[clock] + 1);
            is_handed_on = left[clock] > 0;
            if (left[clock] > 0 && left[clock] < OB_FOREVER)
                left[clock]--;
        }
        if (!lasts) /* on a faster clock */
            onward[clock] = 0;
        lasts |= left[clock] > 0;
    }
}

OB_KERNEL int ob_recall(uint32_t *left, uint32_t *onward, int clocks, int reached, int flags)
{
    uint32_t any = 0;
    for (int clock = 0; clock < clocks; clock++)
        any |= left[clock];
    if (!OB_RARELY(any))
        return 0;
    ob_age_faults(left, onward, clocks, reached, flags);
    return OB_SATURATED;
}
