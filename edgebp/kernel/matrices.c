/* protocol/wire/matrices.py, and `is_finite` in solver/messages/gaussian.py. What is unpacked here may
 * have come from anyone. */

#include "binding.h"

#include <math.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the wire is little-endian"
#endif

#define MAX_SEPARATOR 1024

typedef struct {
    const unsigned char *at;
    size_t count; /* of its bytes, or of its floats */
} Packed;

static double float_at(Packed packed, size_t index)
{
    double value;
    memcpy(&value, packed.at + index * sizeof value, sizeof value);
    return value;
}

static bool read_bytes(PyObject *bytes, Packed *packed)
{
    char *at;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(bytes, &at, &size) < 0)
        return false;
    *packed = (Packed){(const unsigned char *)at, (size_t)size};
    return true;
}

static bool as_floats(Packed *packed, double limit)
{
    if (packed->count % sizeof(double))
        return refuse("floats take 8 bytes each");
    packed->count /= sizeof(double);
    for (size_t i = 0; i < packed->count; i++)
        if (!(fabs(float_at(*packed, i)) <= limit))
            return object_to("numbers", "a number is NaN, infinite or out of range");
    return true;
}

PyObject *unpack_floats(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t count)
{
    Packed packed;
    if (!takes(count, 2) || !read_bytes(args[0], &packed))
        return NULL;
    const double limit = PyFloat_AsDouble(args[1]);
    return !PyErr_Occurred() && as_floats(&packed, limit) ? floats_of(args[0], packed.count, ANY) : NULL;
}

static bool is_set(Packed mask, size_t bit) { return mask.at[bit / 8] & (0x80 >> bit % 8); }

/* With a margin, so that no later step can fail on it. */
static bool is_positive_definite(const double *precision, double *factors, size_t size)
{
    memcpy(factors, precision, size * size * sizeof *factors);
    if (!factorise(factors, size, 0, size))
        return false;
    for (size_t at = 0; at < size * size; at += size + 1)
        if (!(precision[at] >= 1e-150 && precision[at] * factors[at] < 1e12))
            return false;
    return true;
}

/* `rows` has room for them, and then twice for their precision. */
static PyObject *unpack(double *rows, size_t height, size_t width, const Packed packed[3])
{
    double *precision = rows + height * width;
    for (size_t i = 0, entry = 0, below = 0; i < height; i++) {
        bool scaled = false;
        for (size_t at = i * width; at < (i + 1) * width; at++) {
            rows[at] = is_set(packed[0], at) ? float_at(packed[1], entry++) : 0.0;
            scaled |= fabs(rows[at]) >= 0.25;
        }
        if (!scaled)
            return object_to("numbers", "a row is not scaled to about 1");
        for (size_t j = 0; j <= i; j++)
            precision[i * height + j] = precision[j * height + i] = float_at(packed[2], below++);
    }
    if (!is_positive_definite(precision, precision + height * height, height))
        return object_to("precision", "the precision is not positive definite");
    PyObject *first = copy_floats(rows, height, width);
    return first ? Py_BuildValue("NN", first, copy_floats(precision, height, height)) : NULL;
}

PyObject *unpack_shape(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t count)
{
    Packed packed[3]; /* the mask, the entries and the triangle */
    if (!takes(count, 5) || !read_bytes(args[2], &packed[0]) || !read_bytes(args[3], &packed[1]) ||
        !read_bytes(args[4], &packed[2]))
        return NULL;
    if (!PyLong_CheckExact(args[0]) || !PyLong_CheckExact(args[1]))
        return PyErr_Format(PyExc_TypeError, "not a shape");
    const size_t height = (size_t)PyNumber_AsSsize_t(args[0], NULL);
    const size_t width = (size_t)PyNumber_AsSsize_t(args[1], NULL);
    if (height > width || width > MAX_SEPARATOR)
        return object_to("shape", "it has more rows than unknowns, or too many of those");
    if (!as_floats(&packed[1], 4.0) || !as_floats(&packed[2], 1e150))
        return NULL;
    const bool fits = packed[0].count == (height * width + 7) / 8;
    size_t present = 0;
    for (size_t at = 0; fits && at < height * width; at++)
        present += is_set(packed[0], at);
    if (!fits || packed[1].count != present || packed[2].count != height * (height + 1) / 2)
        return object_to("shape", "its arrays do not fit its rows and unknowns");
    double *room = PyMem_Malloc((height * (width + 2 * height) + 1) * sizeof *room);
    PyObject *shape = room ? unpack(room, height, width, packed) : PyErr_NoMemory();
    PyMem_Free(room);
    return shape;
}

static PyObject *pack(const double *rows, const double *precision, size_t height, size_t width)
{
    const size_t cells = height * width, below = height * (height + 1) / 2, bytes = (cells + 7) / 8;
    double *entries = PyMem_Calloc(cells + below + bytes + 1, sizeof *entries);
    if (!entries)
        return PyErr_NoMemory();
    double *triangle = entries + cells;
    unsigned char *mask = (unsigned char *)(triangle + below);
    size_t present = 0;
    for (size_t at = 0; at < cells; at++)
        if (rows[at] != 0.0) {
            entries[present++] = rows[at];
            mask[at / 8] |= (unsigned char)(0x80 >> at % 8);
        }
    for (size_t i = 0; i < height; i++)
        memcpy(triangle + i * (i + 1) / 2, precision + i * height, (i + 1) * sizeof *triangle);
    PyObject *shape = Py_BuildValue("ny#y#y#", (Py_ssize_t)width, mask, (Py_ssize_t)bytes, entries,
                                    (Py_ssize_t)(present * sizeof *entries), triangle,
                                    (Py_ssize_t)(below * sizeof *triangle));
    PyMem_Free(entries);
    return shape;
}

PyObject *pack_shape(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t count)
{
    Py_buffer rows = {0}, precision = {0};
    PyObject *shape = NULL;
    if (takes(count, 2) && borrow_floats(args[0], &rows, ANY, ANY_COLUMNS) &&
        borrow_floats(args[1], &precision, (size_t)rows.shape[0], (size_t)rows.shape[0]))
        shape = pack(rows.buf, precision.buf, (size_t)rows.shape[0], (size_t)rows.shape[1]);
    PyBuffer_Release(&rows);
    PyBuffer_Release(&precision);
    return shape;
}

PyObject *is_finite(PyObject *Py_UNUSED(module), PyObject *array)
{
    Py_buffer view = {0};
    const bool borrowed = borrow_floats(array, &view, ANY, ANY);
    bool finite = true;
    for (Py_ssize_t i = 0; borrowed && i < view.shape[0]; i++)
        finite &= fabs(((const double *)view.buf)[i]) < INFINITY;
    PyBuffer_Release(&view);
    return borrowed ? PyBool_FromLong(finite) : NULL;
}
