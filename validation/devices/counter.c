/* The emulator's hooks. They count instructions, and add up cycles with a model of the branches and caches.
 * counter.py repeats these structs. */
#include <stdint.h>

enum { WAYS = 4 };

typedef struct {
    uint64_t size, instructions, successor;
    double cycles, looping_cycles;
} block;

typedef struct {
    uint64_t *lines; /* each set starts with the one that was used last */
    uint64_t sets, line_shift;
    double miss_cycles;
} cache;

typedef struct {
    uint64_t instructions;
    double cycles, read_stalls;
    block *blocks; /* one for each halfword of the code */
    uint64_t code_start, code_size, last;
    void (*describe)(uint64_t address, uint64_t size);
    double jump_cycles, surprise_cycles;
    cache code, near, far;
} counter;

static double stall(cache *in, uint64_t address)
{
    const uint64_t line = address >> in->line_shift;
    uint64_t *const set = in->lines + (line & (in->sets - 1)) * WAYS, moved = line;
    for (int way = 0; way < WAYS; way++) {
        const uint64_t held = set[way];
        set[way] = moved;
        if ((moved = held) == line)
            return 0;
    }
    return in->miss_cycles;
}

void on_block(void *emulator, uint64_t address, uint32_t size, counter *count)
{
    (void)emulator;
    if (address - count->code_start >= count->code_size)
        return;
    block *const now = count->blocks + (address - count->code_start) / 2;
    if (now->size != size)
        count->describe(address, size);
    count->instructions += now->instructions;
    count->cycles += address == count->last ? now->looping_cycles : now->cycles;
    if (count->last) {
        /* A branch is predicted to go where it went the last time. */
        block *const before = count->blocks + (count->last - count->code_start) / 2;
        count->cycles += address == count->last + before->size ? 0 : count->jump_cycles;
        count->cycles += address == before->successor ? 0 : count->surprise_cycles;
        before->successor = address;
    }
    count->last = address;
    if (count->code.miss_cycles != 0) {
        const uint64_t shift = count->code.line_shift;
        for (uint64_t line = address >> shift; line << shift < address + size; line++)
            count->cycles += stall(&count->code, line << shift);
    }
}

void on_read(void *emulator, int kind, uint64_t address, int size, int64_t value, counter *count)
{
    (void)emulator, (void)kind, (void)size, (void)value;
    const double near = stall(&count->near, address);
    if (near != 0 || count->near.miss_cycles == 0)
        count->read_stalls += near + stall(&count->far, address);
}
