/* `tangents` in grid/equations.py. */

#include "binding.h"

#include <math.h>
#include <string.h>

#define RADIANS (3.14159265358979323846 / 180.0)

typedef struct {
    size_t height, width, cells;
    const Py_ssize_t *starts;
    const double *point, *moved;
    double *values, *offsets, *matrix;
} Rows;

/* Whether that row has so many columns from `column` on. Indices are unsigned, and may wrap. */
static bool has(const Rows *to, size_t row, size_t column, size_t count)
{
    if (row >= to->height || column >= to->width || count > to->width - column)
        return false;
    const size_t cell = (size_t)to->starts[row] + column;
    return cell < to->cells && count <= to->cells - cell;
}

static void add(const Rows *to, size_t row, size_t column, double slope)
{
    to->matrix[(size_t)to->starts[row] + column] += slope;
    to->offsets[row] -= slope * to->moved[column];
}

static bool add_terms(const Rows *to, const size_t *place, const double *admittance, size_t count)
{
    double angle = 0.0, versine = 0.0, sine = 0.0; /* the versine is 1 - cosine */
    for (; count--; place += 3, admittance += 4) {
        const size_t row = place[0], near = place[1], far = place[2];
        if (!has(to, row, near, 2) || !has(to, row, far, 2))
            return false;
        const double across = RADIANS * (to->point[near] - to->point[far]);
        if (across != angle) {
            const double half_sine = sin(across / 2), half_cosine = cos(across / 2);
            angle = across, versine = 2 * half_sine * half_sine, sine = 2 * half_sine * half_cosine;
        }
        const double here = to->point[near + 1], there = to->point[far + 1];
        const double own = admittance[0], real = admittance[2], imaginary = admittance[3];
        const double turn = -real * versine - imaginary * sine;
        const double drawn = (own + real) * here + real * (there - here) + turn * there;
        const double by_angle = RADIANS * here * there * (imaginary + (real * sine - imaginary * versine));
        to->values[row] += here * drawn;
        add(to, row, near, -by_angle);
        add(to, row, far, by_angle);
        add(to, row, near + 1, own * here + drawn);
        add(to, row, far + 1, (real + turn) * here);
    }
    return true;
}

static bool add_linear(const Rows *to, const size_t *place, const double *slope, size_t count)
{
    for (; count--; place += 2, slope++) {
        if (!has(to, place[0], place[1], 1))
            return false;
        to->values[place[0]] += *slope * to->point[place[1]];
        add(to, place[0], place[1], *slope);
    }
    return true;
}

static PyObject *evaluate(Rows to, const double *constants, const Py_buffer *places,
                          const Py_buffer *admittances, const Py_buffer *linear, const double *slopes)
{
    PyObject *result = NULL, *values = NULL, *offsets = NULL, *matrix = NULL;
    if ((values = new_floats(to.height, ANY, &to.values)) && (offsets = new_floats(to.height, ANY, &to.offsets)) &&
        (matrix = new_floats(to.cells, ANY, &to.matrix))) {
        for (size_t row = 0; row < to.height; row++)
            to.values[row] = constants[row], to.offsets[row] = 0.0;
        memset(to.matrix, 0, to.cells * sizeof *to.matrix);
        if (add_terms(&to, places->buf, admittances->buf, (size_t)places->shape[0]) &&
            add_linear(&to, linear->buf, slopes, (size_t)linear->shape[0])) {
            for (size_t row = 0; row < to.height; row++)
                to.offsets[row] += to.values[row];
            result = PyTuple_Pack(3, values, offsets, matrix);
        } else
            refuse("an index is out of range");
    }
    Py_XDECREF(values);
    Py_XDECREF(offsets);
    Py_XDECREF(matrix);
    return result;
}

PyObject *tangents(PyObject *Py_UNUSED(module), PyObject *args)
{
    enum { CONSTANTS, PLACES, ADMITTANCES, LINEAR, SLOPES, STARTS, POINT, MOVED, COUNT };
    PyObject *given[COUNT], *result = NULL;
    Py_ssize_t cells;
    if (!PyArg_ParseTuple(args, "(OOOOO)OnOO", &given[CONSTANTS], &given[PLACES], &given[ADMITTANCES],
                          &given[LINEAR], &given[SLOPES], &given[STARTS], &cells, &given[POINT],
                          &given[MOVED]))
        return NULL;
    if (cells < 0 || cells > INT32_MAX)
        return refuse("a size is out of range");
    Py_buffer view[COUNT] = {{0}};
#define LENGTH(array) ((size_t)view[array].shape[0])
    if (borrow_floats(given[CONSTANTS], &view[CONSTANTS], ANY, ANY) &&
        borrow_indices(given[PLACES], &view[PLACES], ANY, 3) &&
        borrow_floats(given[ADMITTANCES], &view[ADMITTANCES], LENGTH(PLACES), 4) &&
        borrow_indices(given[LINEAR], &view[LINEAR], ANY, 2) &&
        borrow_floats(given[SLOPES], &view[SLOPES], LENGTH(LINEAR), ANY) &&
        borrow_indices(given[STARTS], &view[STARTS], LENGTH(CONSTANTS), ANY) &&
        borrow_floats(given[POINT], &view[POINT], ANY, ANY) &&
        borrow_floats(given[MOVED], &view[MOVED], LENGTH(POINT), ANY)) {
        const Rows to = {.height = LENGTH(CONSTANTS), .width = LENGTH(POINT), .cells = (size_t)cells,
                         .starts = view[STARTS].buf, .point = view[POINT].buf, .moved = view[MOVED].buf};
        result = evaluate(to, view[CONSTANTS].buf, &view[PLACES], &view[ADMITTANCES], &view[LINEAR],
                          view[SLOPES].buf);
    }
    for (int array = 0; array < COUNT; array++)
        PyBuffer_Release(&view[array]);
    return result;
}
