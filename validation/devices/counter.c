/* The emulator's hooks. They count instructions, and add up cycles with a model of the branches and caches.
 * counter.py repeats these structs. */
#include <stdint.h>

enum { WAYS = 4 };

/* A run of instructions with no branch inside it. */
typedef struct {
    uint64_t size; /* in bytes; 0 until the block has been described */
    uint64_t instructions;
    uint64_t successor;    /* the block that followed it the last time */
    double cycles;         /* when it is entered from another block */
    double looping_cycles; /* when it follows itself */
} block;

typedef struct {
    uint64_t *lines;     /* WAYS for each set, the most recently used first */
    uint64_t sets;       /* a power of 2 */
    uint64_t line_shift; /* the logarithm of a line's bytes */
    double miss_cycles;  /* 0 if the core has no such cache */
} cache;

typedef struct {
    uint64_t instructions;
    double cycles;
    double read_stalls;
    block *blocks; /* one for each halfword of the code */
    uint64_t code_start;
    uint64_t code_size;
    uint64_t last; /* the address of the block that ran last, or 0 */
    void (*describe)(uint64_t address, uint64_t size); /* fills in that block */
    double jump_cycles;     /* for a branch that is taken */
    double surprise_cycles; /* for one that was predicted wrongly */
    cache code;
    cache near; /* the first data cache of a core that has two */
    cache far;
} counter;

/* Moves the address's line to the front of its set. Returns the cycles that are lost if it was not there. */
static double stall(cache *memory, uint64_t address)
{
    const uint64_t line = address >> memory->line_shift;
    uint64_t *const set = memory->lines + (line & (memory->sets - 1)) * WAYS;
    uint64_t moved = line;
    for (int way = 0; way < WAYS; way++) {
        const uint64_t displaced = set[way];
        set[way] = moved;
        if (displaced == line)
            return 0;
        moved = displaced;
    }
    return memory->miss_cycles;
}

static block *block_at(const counter *count, uint64_t address)
{
    return count->blocks + (address - count->code_start) / 2;
}

void on_block(void *emulator, uint64_t address, uint32_t size, counter *count)
{
    (void)emulator;
    if (address - count->code_start >= count->code_size)
        return;
    const block *const now = block_at(count, address);
    if (now->size != size)
        count->describe(address, size);
    count->instructions += now->instructions;
    count->cycles += address == count->last ? now->looping_cycles : now->cycles;
    if (count->last) {
        block *const before = block_at(count, count->last);
        if (address != count->last + before->size)
            count->cycles += count->jump_cycles;
        /* A branch is predicted to go where it went the last time. */
        if (address != before->successor)
            count->cycles += count->surprise_cycles;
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
    const double near_stall = stall(&count->near, address);
    const int has_near_cache = count->near.miss_cycles != 0;
    if (near_stall != 0 || !has_near_cache)
        count->read_stalls += near_stall + stall(&count->far, address);
}
