/* `Runner.step` as a built-in function, since ctypes takes longer over a call than most models over a step.
 * It takes flat float32 arrays, and leaves all else to the Python method.
 *
 * Python's headers are often not installed, so this file declares what it uses of CPython's stable ABI. It
 * declares no object's layout. An array's fields are read at offsets that array_layout.py has checked. */
#include <stddef.h>
#include <stdint.h>

/* ---- From the stable ABI: https://docs.python.org/3/c-api/stable.html ---- */

typedef struct PyObject PyObject;
typedef intptr_t Py_ssize_t;

typedef struct {
    const char *ml_name;
    PyObject *(*ml_meth)(PyObject *self, PyObject *const *arguments, Py_ssize_t count, PyObject *keywords);
    int ml_flags;
    const char *ml_doc;
} PyMethodDef;

enum { METH_KEYWORDS = 0x2, METH_FASTCALL = 0x80 };

char *PyByteArray_AsString(PyObject *bytes);
PyObject *PyCFunction_NewEx(PyMethodDef *definition, PyObject *self, PyObject *module);
void PyEval_RestoreThread(void *thread);
void *PyEval_SaveThread(void);
PyObject *PyObject_Vectorcall(PyObject *callable, PyObject *const *arguments, size_t count, PyObject *keywords);
PyObject *PyTuple_GetItem(PyObject *tuple, Py_ssize_t index);
Py_ssize_t PyTuple_Size(PyObject *tuple);
int PyUnicode_CompareWithASCIIString(PyObject *text, const char *other);
void Py_IncRef(PyObject *value);

/* ---- One runner's step ---- */

/* quick_step.py repeats this struct, and fills it. */
typedef struct {
    int (*step)(void *state, const float *input, float *output);
    void *state;
    float *spare_output; /* takes the outputs when the caller gives no `out` */
    int32_t *flags;
    Py_ssize_t input_count, output_count;
    PyObject *method, *copy_spare_output;
    PyObject *array_type, *float32;
    Py_ssize_t type_at, data_at, axis_count_at, shape_at, dtype_at, flags_at; /* offsets in an array object */
    int input_flags, output_flags;                                            /* that an array must have */
} context;

#define FIELD(type, object, offset) (*(type const *)((const char *)(object) + (offset)))

/* The values of a flat float32 array of that length with those flags. NULL for any other object. */
static float *values_of(const context *runner, PyObject *object, Py_ssize_t count, int flags)
{
    /* Each object has a type, but only an array has the other fields. */
    if (FIELD(PyObject *, object, runner->type_at) != runner->array_type)
        return NULL;
    if (FIELD(PyObject *, object, runner->dtype_at) != runner->float32)
        return NULL;
    if (FIELD(int, object, runner->axis_count_at) != 1 || FIELD(Py_ssize_t *, object, runner->shape_at)[0] != count)
        return NULL;
    if ((FIELD(int, object, runner->flags_at) & flags) != flags)
        return NULL;
    return FIELD(float *, object, runner->data_at);
}

typedef enum { INPUT_ALONE, INPUT_AND_OUT, OTHER } call_form;

static call_form form_of(Py_ssize_t positional_count, PyObject *keywords)
{
    if (!keywords) {
        if (positional_count == 1)
            return INPUT_ALONE;
        return positional_count == 2 ? INPUT_AND_OUT : OTHER;
    }
    if (positional_count != 1 || PyTuple_Size(keywords) != 1)
        return OTHER;
    return PyUnicode_CompareWithASCIIString(PyTuple_GetItem(keywords, 0), "out") == 0 ? INPUT_AND_OUT : OTHER;
}

/* `bound` is a tuple whose first item holds the bytes of the context. */
static PyObject *step(PyObject *bound, PyObject *const *arguments, Py_ssize_t positional_count, PyObject *keywords)
{
    const context *const runner = (const context *)PyByteArray_AsString(PyTuple_GetItem(bound, 0));
    const call_form form = form_of(positional_count, keywords);
    const float *input = NULL;
    float *output = runner->spare_output;
    if (form != OTHER)
        input = values_of(runner, arguments[0], runner->input_count, runner->input_flags);
    if (form == INPUT_AND_OUT)
        output = values_of(runner, arguments[1], runner->output_count, runner->output_flags);
    if (!input || !output)
        return PyObject_Vectorcall(runner->method, arguments, (size_t)positional_count, keywords);

    void *const thread = PyEval_SaveThread(); /* other threads may run meanwhile */
    *runner->flags = runner->step(runner->state, input, output);
    PyEval_RestoreThread(thread);

    if (form == INPUT_ALONE)
        return PyObject_Vectorcall(runner->copy_spare_output, NULL, 0, NULL);
    Py_IncRef(arguments[1]);
    return arguments[1];
}

PyObject *onbeat_make_step(PyObject *bound)
{
    static PyMethodDef definition = {
        "step", step, METH_FASTCALL | METH_KEYWORDS, "One call of the C step. Returns the flat outputs, in `out` if given."};
    return PyCFunction_NewEx(&definition, bound, NULL);
}
