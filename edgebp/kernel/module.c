/* The module, and the passing of arrays to and from it. */

#include "binding.h"

#include <string.h>

static PyObject *ndarray, *float64, *breakdown, *protocol_error;

PyObject *refuse(const char *why)
{
    PyErr_SetString(PyExc_ValueError, why);
    return NULL;
}

PyObject *object_to(const char *reason, const char *why)
{
    PyObject *error = PyObject_CallFunction(protocol_error, "ss", reason, why);
    if (error)
        PyErr_SetObject(protocol_error, error);
    Py_XDECREF(error);
    return NULL;
}

bool takes(Py_ssize_t given, Py_ssize_t expected)
{
    if (given != expected)
        PyErr_Format(PyExc_TypeError, "it takes %zd arguments, not %zd", expected, given);
    return given == expected;
}

bool succeeded(Outcome outcome)
{
    if (outcome == NO_MEMORY)
        PyErr_NoMemory();
    else if (outcome == NOT_POSITIVE)
        PyErr_SetString(breakdown, "a precision is not positive definite");
    else if (outcome == UNHEARD)
        PyErr_SetString(PyExc_AssertionError, "a message from another area has not arrived");
    else if (outcome == APART)
        refuse("a group's rows are not of one cluster");
    return outcome == DONE;
}

static bool borrow(PyObject *array, Py_buffer *view, size_t rows, size_t columns,
                   const char *formats, size_t size)
{
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return view->obj = NULL, false;
    const char *format = view->format ? view->format + (view->format[0] == '<') : "";
    if (strlen(format) != 1 || !strchr(formats, format[0]) || (size_t)view->itemsize != size ||
        (view->len && (uintptr_t)view->buf % size))
        return refuse("an array has the wrong type");
    if (view->ndim != (columns == ANY ? 1 : 2) || (rows != ANY && (size_t)view->shape[0] != rows) ||
        (columns < ANY_COLUMNS && (size_t)view->shape[1] != columns))
        return refuse("an array has the wrong shape");
    return true;
}

bool borrow_floats(PyObject *array, Py_buffer *view, size_t rows, size_t columns)
{
    return borrow(array, view, rows, columns, "d", sizeof(double));
}

bool borrow_indices(PyObject *array, Py_buffer *view, size_t rows, size_t columns)
{
    return borrow(array, view, rows, columns, "ilqn", sizeof(Py_ssize_t));
}

static PyObject *imported(const char *module_name, const char *name)
{
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *found = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return found;
}

PyObject *floats_of(PyObject *bytes, size_t rows, size_t columns)
{
    /* Only now, since `edgebp --version` has no need of numpy. */
    if ((!ndarray && !(ndarray = imported("numpy", "ndarray"))) ||
        (!float64 && !(float64 = imported("edgebp.arrays", "FLOAT64"))))
        return NULL;
    if (columns == ANY)
        return PyObject_CallFunction(ndarray, "nOO", (Py_ssize_t)rows, float64, bytes);
    return PyObject_CallFunction(ndarray, "(nn)OO", (Py_ssize_t)rows, (Py_ssize_t)columns, float64,
                                 bytes);
}

PyObject *new_floats(size_t rows, size_t columns, double **values)
{
    const size_t size = rows * (columns == ANY ? 1 : columns) * sizeof **values;
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)size);
    PyObject *array = bytes ? floats_of(bytes, rows, columns) : NULL;
    *values = array ? (double *)PyBytes_AsString(bytes) : NULL;
    Py_XDECREF(bytes);
    return array;
}

PyObject *copy_floats(const double *values, size_t rows, size_t columns)
{
    double *copy;
    PyObject *array = new_floats(rows, columns, &copy);
    if (array && rows && columns)
        memcpy(copy, values, rows * (columns == ANY ? 1 : columns) * sizeof *values);
    return array;
}

static PyMethodDef functions[] = {
    METHOD(by_minimum_degree, METH_VARARGS),
    METHOD(tangents, METH_VARARGS),
    METHOD(loads, METH_VARARGS),
    METHOD(label_of, METH_FASTCALL),
    METHOD(is_finite, METH_O),
    METHOD(pack_shape, METH_FASTCALL),
    METHOD(unpack_shape, METH_FASTCALL),
    METHOD(unpack_floats, METH_FASTCALL),
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "compiled", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit_compiled(void)
{
    if (!(breakdown = imported("edgebp.errors", "Breakdown")) ||
        !(protocol_error = imported("edgebp.errors", "ProtocolError")))
        return NULL;
    PyObject *module = PyModule_Create(&definition);
    PyObject *type = module ? PyType_FromSpec(&propagation_spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Propagation", type) < 0 ||
        PyModule_AddIntConstant(module, "VERSION", 6) < 0)
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
