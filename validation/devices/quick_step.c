/* `Runner.step` as a built-in function, since ctypes and NumPy take longer over a call than most models over a step.
 * It takes two flat float32 arrays, and leaves all else to the method. No header of Python is needed, only its
 * stable ABI and NumPy's array struct. */
#include <stddef.h>
#include <stdint.h>

typedef struct object object;
object *PyObject_Vectorcall(object *callable, object *const *arguments, size_t count, object *keywords);
object *PyTuple_GetItem(object *tuple, intptr_t place);
intptr_t PyTuple_Size(object *tuple);
int PyUnicode_CompareWithASCIIString(object *text, const char *other);
void *PyLong_AsVoidPtr(object *number);
void *PyEval_SaveThread(void);
void PyEval_RestoreThread(void *thread);
void Py_IncRef(object *value);

/* All words, which quick_step.py writes. */
typedef struct {
    int (*step)(void *state, const float *input, float *output);
    void *state;
    float *own_output;
    int32_t *flags;
    intptr_t inputs, outputs, head_bytes;
    object *array_type, *float32;
} context;

typedef struct {
    float *data;
    int axes;
    intptr_t *sizes, *strides;
    object *base, *type;
    int flags;
} array;

enum { CONTIGUOUS = 0x1, ALIGNED = 0x100, WRITEABLE = 0x400 };

static float *values_of(const context *own, object *value, intptr_t count, int flags)
{
    const array *const fields = (const array *)((char *)value + own->head_bytes);
    const int is_array = ((object **)fields)[-1] == own->array_type; /* the type ends an object's head */
    const int fits = is_array && fields->type == own->float32 && fields->axes == 1 && fields->sizes[0] == count;
    return fits && (fields->flags & flags) == flags ? fields->data : NULL;
}

/* `bound` is the context's address, the method, what copies its own output, and what must stay alive. */
static object *step(object *bound, object *const *arguments, intptr_t count, object *keywords)
{
    const context *const own = PyLong_AsVoidPtr(PyTuple_GetItem(bound, 0));
    const intptr_t named = keywords ? PyTuple_Size(keywords) : 0;
    const int has_out = named ? count == 1 && named == 1 && !PyUnicode_CompareWithASCIIString(PyTuple_GetItem(keywords, 0), "out")
                              : count == 2;
    const float *const input = has_out || (count == 1 && !named) ? values_of(own, arguments[0], own->inputs, CONTIGUOUS | ALIGNED) : NULL;
    float *const output = has_out ? values_of(own, arguments[1], own->outputs, CONTIGUOUS | ALIGNED | WRITEABLE) : own->own_output;
    if (!input || !output)
        return PyObject_Vectorcall(PyTuple_GetItem(bound, 1), arguments, (size_t)count, keywords);
    void *const thread = PyEval_SaveThread();
    *own->flags = own->step(own->state, input, output);
    PyEval_RestoreThread(thread);
    if (!has_out)
        return PyObject_Vectorcall(PyTuple_GetItem(bound, 2), NULL, 0, NULL);
    Py_IncRef(arguments[1]);
    return arguments[1];
}

enum { FAST_CALL_WITH_KEYWORDS = 0x82 };

const struct {
    const char *name;
    object *(*function)(object *, object *const *, intptr_t, object *);
    int flags;
    const char *doc;
} onbeat_step = {"step", step, FAST_CALL_WITH_KEYWORDS, "One call of the C step. Returns the flat outputs, in `out` if given."};
