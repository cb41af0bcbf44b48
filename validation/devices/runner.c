/* Runs and times a model on a Linux board, for requests on its standard input. It follows timing.c in one file,
 * and needs no C library or loader: ssh.py sends the library as it would lie in memory. */

#if defined(__aarch64__)
enum { READ = 63, WRITE = 64, OPEN_AT = 56, CLOSE = 57, MAP = 222, UNMAP = 215, PROTECT = 226, EXIT = 93,
       GET_TIME = 113, SLEEP = 115, SET_SCHEDULER = 119, GET_CPU = 168 };

static long call(long number, long a, long b, long c, long d, long e)
{
    register long x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c, x3 __asm__("x3") = d;
    register long x4 __asm__("x4") = e, x5 __asm__("x5") = 0, x8 __asm__("x8") = number;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5), "r"(x8) : "memory");
    return x0;
}

__asm__(".globl _start\n_start: bl serve");
#else
enum { READ = 0, WRITE = 1, OPEN_AT = 257, CLOSE = 3, MAP = 9, UNMAP = 11, PROTECT = 10, EXIT = 60,
       GET_TIME = 228, SLEEP = 230, SET_SCHEDULER = 144, GET_CPU = 309 };

static long call(long number, long a, long b, long c, long d, long e)
{
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = 0;
    __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9) : "rcx", "r11", "memory");
    return number;
}

__asm__(".globl _start\n_start: call serve");
#endif

enum { LOAD = 1, RESET, ROWS, STEPS, PASS, TICKS, PRIORITY, FILE_TEXT, CPU };
enum { READABLE = 1, WRITABLE = 2, EXECUTABLE = 4, PRIVATE_ZEROS = 0x22, FIXED = 0x10, FIFO = 1, NO_MEMORY = 12 };

int clock_gettime(int clock, moment *time) { return (int)call(GET_TIME, clock, (long)time, 0, 0, 0); }

int clock_nanosleep(int clock, int flags, const moment *until, moment *left)
{
    return (int)call(SLEEP, clock, flags, (long)until, (long)left, 0);
}

/* Ends the runner once the host has gone. */
static void transfer(long direction, void *bytes, long count)
{
    for (long done = 0, moved; done < count; done += moved)
        if ((moved = call(direction, direction == WRITE, (long)bytes + done, count - done, 0, 0)) <= 0)
            call(EXIT, 0, 0, 0, 0, 0);
}

static void reply(void *bytes, int64_t count)
{
    transfer(WRITE, &count, sizeof count);
    transfer(WRITE, bytes, count);
}

static void reply_number(int64_t number) { reply(&number, sizeof number); }

typedef struct {
    void *at;
    long size;
} buffer;

static void *resize(buffer *memory, long size, long address)
{
    if (memory->size)
        call(UNMAP, (long)memory->at, memory->size, 0, 0, 0);
    memory->size = size + 1;
    memory->at = (void *)call(MAP, address, memory->size, READABLE | WRITABLE, PRIVATE_ZEROS | (address ? FIXED : 0), -1);
    if ((long)memory->at < 0)
        call(EXIT, NO_MEMORY, 0, 0, 0, 0);
    return memory->at;
}

/* A request is nine numbers, the kind first, and then any bytes. A reply is its length and its bytes. */
void serve(void)
{
    static buffer image, state, rows, input, output, results;
    static int64_t model[9], request[9];
    const int64_t *const given = request + 1, *const inputs = model + 7, *const outputs = model + 8;
    int64_t row_count = 0;
    reply(0, 0);
    for (;;) {
        transfer(READ, request, sizeof request);
        const step_function step = (step_function)model[3];
        switch (request[0]) {
        case LOAD: /* the image's start and size; step, reset and cpu_supported; the state's bytes; inputs, outputs */
            for (int i = 0; i < 9; i++)
                model[i] = request[i];
            transfer(READ, resize(&image, given[1], given[0]), given[1]);
            resize(&state, given[5], 0);
            resize(&input, 4 * *inputs, 0);
            resize(&output, 4 * *outputs, 0);
            reply_number(!call(PROTECT, given[0], given[1], READABLE | EXECUTABLE, 0, 0) && ((int (*)(void))given[4])());
            break;
        case RESET:
            ((void (*)(void *))model[4])(state.at);
            reply(0, 0);
            break;
        case ROWS:
            row_count = given[0];
            transfer(READ, resize(&rows, 4 * row_count * *inputs, 0), 4 * row_count * *inputs);
            reply(0, 0);
            break;
        case STEPS: { /* each row's outputs, then its flags */
            float *result = resize(&results, 4 * row_count * (*outputs + 1), 0);
            for (int64_t row = 0; row < row_count; row++, result += *outputs + 1)
                result[*outputs] = (float)step(state.at, (float *)rows.at + row * *inputs, result);
            reply(results.at, results.size - 1);
            break;
        }
        case PASS:
            reply_number(onbeat_time_pass(step, state.at, rows.at, given[0], *inputs, output.at));
            break;
        case TICKS: { /* their count, period and nap */
            int64_t *const times = resize(&results, 16 * given[0], 0);
            const int64_t done = onbeat_time_ticks(step, state.at, rows.at, row_count, *inputs, output.at, input.at,
                                                   given[0], given[1], given[2], times, times + given[0]);
            reply(times, done == given[0] ? 16 * done : 0);
            break;
        }
        case PRIORITY: {
            const int lowest = 1;
            reply_number(!call(SET_SCHEDULER, 0, FIFO, (long)&lowest, 0, 0));
            break;
        }
        case FILE_TEXT: { /* the start of the file whose path follows, if it can be read */
            transfer(READ, resize(&results, 4096, 0), given[0]);
            const long file = call(OPEN_AT, 0, (long)results.at, 0, 0, 0);
            const long size = call(READ, file, (long)results.at, 4096, 0, 0);
            call(CLOSE, file, 0, 0, 0, 0);
            reply(results.at, size > 0 ? size : 0);
            break;
        }
        case CPU: {
            uint32_t cpu = 0;
            call(GET_CPU, (long)&cpu, 0, 0, 0, 0);
            reply_number(cpu);
            break;
        }
        default:
            call(EXIT, 1, 0, 0, 0, 0);
        }
    }
}
