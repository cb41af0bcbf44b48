/* Test firmware for `onbeat verify` and `onbeat profile` with --on serial:PORT.
 *
 * Include this in one file, and call knee_serve with the board's two byte functions. It never returns.
 *
 * A frame is SLIP-coded: a head, a payload and the CRC-32 of both. Interrupts are off while a step is timed.
 */
#ifndef ONBEAT_KNEE_SERVE_H
#define ONBEAT_KNEE_SERVE_H

#include "knee.h"

enum { OBS_HELLO = 1, OBS_RESET, OBS_STEP, OBS_SPIN, OBS_DAMAGED, OBS_OUT_OF_TURN, OBS_REPLY = 0x80 };
enum { OBS_PROTOCOL = 1, OBS_END = 0xc0, OBS_ESCAPE = 0xdb };
enum { OBS_DWT = 1, OBS_SYSTICK, OBS_SILENT_DWT };

typedef struct {
    uint8_t kind, protocol, unused[2];
    uint32_t number, hash[2];
} obs_head;

#define OBS_REGISTER(address) (*(volatile uint32_t *)(uintptr_t)(address))
#define OBS_CPUID OBS_REGISTER(0xe000ed00)
#define OBS_DWT_CONTROL OBS_REGISTER(0xe0001000)
#define OBS_DWT_CYCLES OBS_REGISTER(0xe0001004)
#define OBS_TICK_CONTROL OBS_REGISTER(0xe000e010)
#define OBS_TICK_RELOAD OBS_REGISTER(0xe000e014)
#define OBS_TICK_VALUE OBS_REGISTER(0xe000e018)

static int obs_find_counter(void)
{
    if ((OBS_CPUID >> 16 & 15) == 0xc) /* ARMv6-M has no cycle counter */
        return OBS_SYSTICK;
    OBS_REGISTER(0xe000edfc) = OBS_REGISTER(0xe000edfc) | 1u << 24;
    if ((OBS_CPUID >> 4 & 0xfff) == 0xc27)
        OBS_REGISTER(0xe0001fb0) = 0xc5acce55; /* a Cortex-M7 locks its DWT */
    if (OBS_DWT_CONTROL >> 25 & 1)
        return OBS_SYSTICK;
    OBS_DWT_CONTROL = OBS_DWT_CONTROL | 1;
    const uint32_t before = OBS_DWT_CYCLES;
    for (int i = 0; i < 100; i++)
        __asm__ volatile("nop");
    return OBS_DWT_CYCLES != before ? OBS_DWT : OBS_SILENT_DWT;
}

typedef struct {
    uint32_t interrupts, control, reload, start;
} obs_watch;

/* SysTick is borrowed from the board's own code, and given back. */
static obs_watch obs_start(int counter)
{
    obs_watch watch = {0, OBS_TICK_CONTROL, OBS_TICK_RELOAD, 0};
    __asm__ volatile("mrs %0, primask\ncpsid i" : "=r"(watch.interrupts) : : "memory");
    if (counter == OBS_DWT) {
        watch.start = OBS_DWT_CYCLES;
    } else {
        OBS_TICK_RELOAD = 0xffffff;
        OBS_TICK_CONTROL = 5;
        OBS_TICK_VALUE = 0;
    }
    return watch;
}

static uint32_t obs_elapsed(int counter, const obs_watch *watch)
{
    if (counter == OBS_DWT)
        return OBS_DWT_CYCLES - watch->start;
    const uint32_t cycles = (0 - OBS_TICK_VALUE) & 0xffffff;
    return OBS_TICK_CONTROL >> 16 & 1 ? 0xffffffff : cycles; /* past its 24 bits */
}

static uint32_t obs_stop(int counter, const obs_watch *watch)
{
    const uint32_t cycles = obs_elapsed(counter, watch);
    if (counter != OBS_DWT) {
        OBS_TICK_RELOAD = watch->reload;
        OBS_TICK_CONTROL = watch->control;
        OBS_TICK_VALUE = 0;
    }
    __asm__ volatile("msr primask, %0" : : "r"(watch->interrupts) : "memory");
    return cycles;
}

static uint32_t obs_crc(uint32_t crc, uint8_t byte)
{
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++)
        crc = crc >> 1 ^ (crc & 1 ? 0xedb88320u : 0);
    return crc;
}

static uint32_t obs_send(void (*write_byte)(uint8_t), const void *bytes, size_t count, uint32_t crc)
{
    for (const uint8_t *byte = (const uint8_t *)bytes; count--; crc = obs_crc(crc, *byte++)) {
        if (*byte == OBS_END || *byte == OBS_ESCAPE)
            write_byte(OBS_ESCAPE);
        write_byte(*byte == OBS_END ? 0xdc : *byte == OBS_ESCAPE ? 0xdd : *byte);
    }
    return crc;
}

/* Returns the length without the checksum, or 0 for a damaged frame. What does not fit is dropped. */
static size_t obs_receive(int (*read_byte)(void), uint8_t *frame, size_t room)
{
    size_t length = 0;
    uint32_t crc = 0xffffffff;
    for (int escaped = 0, byte; (byte = read_byte()) != OBS_END || length == 0;) {
        if (byte < 0 || byte == OBS_END)
            continue;
        if (escaped || byte != OBS_ESCAPE) {
            const uint8_t value = (uint8_t)(!escaped ? byte : byte == 0xdc ? (int)OBS_END : (int)OBS_ESCAPE);
            crc = obs_crc(crc, value);
            if (length++ < room)
                frame[length - 1] = value;
        }
        escaped = !escaped && byte == OBS_ESCAPE;
    }
    return crc == 0xdebb20e3u && length >= sizeof(obs_head) + 4 ? length - 4 : 0;
}

/* `read_byte` returns a byte, or -1 if none has come. `write_byte` waits until the port takes the byte. */
static void knee_serve(int (*read_byte)(void), void (*write_byte)(uint8_t))
{
    static knee_state state;
    static struct {
        obs_head head;
        union {
            float input[KNEE_INPUTS];
            uint32_t cycles;
        } payload;
    } request;
    static struct {
        uint32_t first, second;
        float output[KNEE_OUTPUTS];
    } reply;
    const int counter = obs_find_counter();
    const uint64_t hash = knee_hash();
    uint32_t last = 0;
    size_t reply_size = 0;
    for (int greeted = 0;;) {
        const size_t length = obs_receive(read_byte, (uint8_t *)&request, sizeof request);
        const int kind = request.head.kind;
        obs_head head = {(uint8_t)(kind | OBS_REPLY), OBS_PROTOCOL, {0, 0}, request.head.number,
                         {(uint32_t)hash, (uint32_t)(hash >> 32)}};
        const int is_ours = request.head.hash[0] == head.hash[0] && request.head.hash[1] == head.hash[1];
        if (length == 0 || (is_ours && kind == OBS_STEP && length != sizeof request)) {
            head.kind = OBS_DAMAGED;
        } else if (kind == OBS_HELLO) {
            knee_reset(&state);
            reply.first = OBS_CPUID;
            reply.second = (uint32_t)counter;
            reply_size = 8;
            greeted = 1;
        } else if (!greeted || !is_ours || head.number - last > 1) {
            head.kind = OBS_OUT_OF_TURN;
        } else if (head.number == last) {
            /* The reply was lost. It goes out again, and the state does not move twice. */
        } else if (kind == OBS_STEP) {
            const obs_watch watch = obs_start(counter);
            reply.first = (uint32_t)knee_step(&state, request.payload.input, reply.output);
            reply.second = obs_stop(counter, &watch);
            reply_size = sizeof reply;
        } else {
            if (kind == OBS_RESET)
                knee_reset(&state);
            for (uint32_t spent = 0; kind == OBS_SPIN && spent < request.payload.cycles;) {
                const obs_watch watch = obs_start(counter);
                while (obs_elapsed(counter, &watch) < 50000) {
                }
                spent += obs_stop(counter, &watch);
            }
            reply_size = 0;
        }
        last = head.kind & OBS_REPLY ? head.number : last;
        write_byte(OBS_END);
        uint32_t crc = obs_send(write_byte, &head, sizeof head, 0xffffffff);
        crc = ~obs_send(write_byte, &reply, head.kind & OBS_REPLY ? reply_size : 0, crc);
        obs_send(write_byte, &crc, sizeof crc, 0);
        write_byte(OBS_END);
    }
}

#endif
