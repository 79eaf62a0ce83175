/* What the files that face Python share. They use its stable ABI, and none of numpy's. */

#ifndef EDGEBP_BINDING_H
#define EDGEBP_BINDING_H

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

#define ANY ((size_t)-1)
#define ANY_COLUMNS ((size_t)-2)

/* Borrow a contiguous array of exactly this shape, or raise. `columns` is ANY for a vector, and
 * `rows` for any length. PyBuffer_Release may be called on `view` either way. */
bool borrow_floats(PyObject *array, Py_buffer *view, size_t rows, size_t columns);
bool borrow_indices(PyObject *array, Py_buffer *view, size_t rows, size_t columns);

/* New read-only arrays. */
PyObject *floats_of(PyObject *bytes, size_t rows, size_t columns);
PyObject *new_floats(size_t rows, size_t columns, double **values); /* which are yet to be written */
PyObject *copy_floats(const double *values, size_t rows, size_t columns);

bool succeeded(Outcome outcome); /* or else raises */
bool takes(Py_ssize_t given, Py_ssize_t expected);
PyObject *refuse(const char *why);                        /* raises ValueError */
PyObject *object_to(const char *reason, const char *why); /* raises ProtocolError */

extern PyType_Spec propagation_spec;
PyObject *by_minimum_degree(PyObject *module, PyObject *args);
PyObject *tangents(PyObject *module, PyObject *args);
PyObject *loads(PyObject *module, PyObject *args);
PyObject *label_of(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *is_finite(PyObject *module, PyObject *array);
PyObject *pack_shape(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *unpack_shape(PyObject *module, PyObject *const *args, Py_ssize_t count);
PyObject *unpack_floats(PyObject *module, PyObject *const *args, Py_ssize_t count);

#define METHOD(name, convention) {#name, (PyCFunction)(void (*)(void))name, convention, NULL}

#endif
