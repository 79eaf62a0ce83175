/* `label_of` in measurement/reading.py. */

#include "binding.h"

/* Whether the value is of exactly one of the types. */
static bool is_among(PyObject *value, PyObject *types)
{
    for (Py_ssize_t at = PyTuple_Check(types) ? PyTuple_Size(types) : 0; at-- > 0;) /* None comes last, and is the likeliest */
        if (PyTuple_GetItem(types, at) == (PyObject *)Py_TYPE(value))
            return true;
    return false;
}

PyObject *label_of(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given)
{
    if (!takes(given, 3))
        return NULL;
    const Py_ssize_t count = PyTuple_Check(args[1]) && PyTuple_Check(args[2]) ? PyTuple_Size(args[1]) : 0;
    PyObject *label = count > 0 ? PyTuple_New(count - 1) : refuse("a label needs tuples of names and of types");
    for (Py_ssize_t at = 0; label && at < count; at++) {
        PyObject *types = PyTuple_GetItem(args[2], at);
        PyObject *field = types ? PyObject_GetAttr(args[0], PyTuple_GetItem(args[1], at)) : NULL;
        if (!field || !is_among(field, types)) {
            Py_XDECREF(field);
            Py_DECREF(label);
            return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
        }
        if (at)
            PyTuple_SetItem(label, at - 1, field);
        else
            Py_DECREF(field);
    }
    return label;
}
