/* Keeps SATURATED raised for as long as a wrong value may be in the window or the state.
 *
 * A clock is a part of the step that runs at one rate, and a value moves on from faster clocks to slower ones. For
 * each clock, `left` counts the ticks that may still show the value, the present one included. `onward` has the
 * further ticks that it will stay for once it reaches that clock. */

/* If `faults` holds a flag, notes a wrong value on `clock` that stays for `ticks` on each clock. Clears `faults`. */
OB_KERNEL void ob_remember(int *faults, uint32_t *left, uint32_t *onward, const int32_t *ticks, int clock, int clocks);
/* Ends a step that has run the clocks up to `reached`. Saturates if a wrong value still lasts. */
OB_KERNEL int ob_recall(uint32_t *left, uint32_t *onward, int clocks, int reached, int flags);
