/* `Propagation` for Python. Every shape and index is checked here. */

#include "binding.h"

#include <stdlib.h>
#include <string.h>

#define CANCELLED 1e-10
#define LAST_DIGITS 1e-15

/* An array that has been handed out, and is handed out again while nothing in it changes. */
typedef struct {
    PyObject *array;
    uint64_t version;
} Kept;

typedef struct {
    size_t cluster, port;
    Kept rows, precision, mean;
} Link;

typedef struct {
    PyObject_HEAD Forest forest;
    Link *links;
    size_t links_count;
    Kept fitted, variances, redundancy, residuals;
} Propagation;

static bool read_index(PyObject *number, size_t limit, size_t *index)
{
    const Py_ssize_t value = PyNumber_AsSsize_t(number, PyExc_ValueError);
    if (value >= 0 && (size_t)value < limit)
        return *index = (size_t)value, true;
    if (!PyErr_Occurred())
        refuse("an index is out of range");
    return false;
}

/* A port over those columns, which must rise. */
static Port *add_port(Cluster *each, PyObject *columns)
{
    const size_t width = (size_t)PyTuple_Size(columns);
    Port *ports = realloc(each->ports, (each->ports_count + 1) * sizeof *ports);
    if (!ports)
        return PyErr_NoMemory(), NULL;
    Port *port = &(each->ports = ports)[each->ports_count++];
    *port = (Port){.columns = calloc(width + 1, sizeof(uint32_t)), .width = width, .child = -1};
    if (!port->columns)
        return PyErr_NoMemory(), NULL;
    for (size_t j = 0, column; j < width; j++) {
        if (!read_index(PyTuple_GetItem(columns, (Py_ssize_t)j), each->width, &column))
            return NULL;
        if (j && column <= port->columns[j - 1])
            return refuse("columns must rise"), NULL;
        port->columns[j] = (uint32_t)column;
    }
    return port;
}

static bool is_tuple(PyObject *object)
{
    return PyTuple_Check(object) || (PyErr_SetString(PyExc_TypeError, "a tuple is needed"), false);
}

static bool add_cluster(Forest *forest, size_t at, PyObject *shape)
{
    Cluster *each = &forest->clusters[at];
    PyObject *width, *parent, *columns, *parent_columns;
    size_t above;
    each->parent = -1;
    if (!is_tuple(shape) ||
        !PyArg_ParseTuple(shape, "OOO!O!", &width, &parent, &PyTuple_Type, &columns, &PyTuple_Type,
                          &parent_columns) ||
        !read_index(width, MOST_WIDTH, &each->width))
        return false;
    if (parent == Py_None)
        return true;
    if (!read_index(parent, at, &above) || !add_port(each, columns))
        return false;
    Port *port = add_port(&forest->clusters[above], parent_columns);
    if (!port)
        return false;
    each->parent = (ptrdiff_t)above;
    port->child = (ptrdiff_t)at;
    return port->width == each->ports[0].width || refuse("a joint's two ends differ in width");
}

static bool add_link(Forest *forest, Link *link, PyObject *shape)
{
    PyObject *cluster, *columns;
    if (!is_tuple(shape) || !PyArg_ParseTuple(shape, "OO!", &cluster, &PyTuple_Type, &columns) ||
        !read_index(cluster, forest->count, &link->cluster))
        return false;
    link->port = forest->clusters[link->cluster].ports_count;
    return add_port(&forest->clusters[link->cluster], columns);
}

static bool build(Propagation *self, PyObject *clusters, PyObject *links)
{
    const size_t count = (size_t)PyTuple_Size(clusters), links_count = (size_t)PyTuple_Size(links);
    self->forest.clusters = calloc(count + 1, sizeof(Cluster));
    self->links = calloc(links_count + 1, sizeof(Link));
    if (!self->forest.clusters || !self->links)
        return PyErr_NoMemory();
    self->forest.count = count, self->links_count = links_count;
    for (size_t at = 0; at < count; at++)
        if (!add_cluster(&self->forest, at, PyTuple_GetItem(clusters, (Py_ssize_t)at)))
            return false;
    for (size_t at = 0; at < links_count; at++)
        if (!add_link(&self->forest, &self->links[at], PyTuple_GetItem(links, (Py_ssize_t)at)))
            return false;
    return succeeded(forest_wire(&self->forest));
}

static PyObject *create(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"clusters", "links", "drifting", NULL};
    PyObject *clusters, *links;
    int drifting;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "O!O!p", names, &PyTuple_Type, &clusters,
                                     &PyTuple_Type, &links, &drifting))
        return NULL;
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self)
        ((Propagation *)self)->forest.cancelled = drifting ? LAST_DIGITS : CANCELLED;
    if (self && !build((Propagation *)self, clusters, links))
        Py_CLEAR(self);
    return self;
}

static void destroy(Propagation *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    for (size_t at = 0; at < self->links_count; at++) {
        Py_XDECREF(self->links[at].rows.array);
        Py_XDECREF(self->links[at].precision.array);
        Py_XDECREF(self->links[at].mean.array);
    }
    Py_XDECREF(self->fitted.array);
    Py_XDECREF(self->variances.array);
    Py_XDECREF(self->redundancy.array);
    Py_XDECREF(self->residuals.array);
    free(self->links);
    forest_free(&self->forest);
    PyObject_Free(self);
    Py_DECREF((PyObject *)type);
}

/* What is NULL stays as it is. */
static void give(Forest *forest, Gaussian *to, const double *rows, const double *precision,
                 const double *mean)
{
    const Versions before = to->versions;
    if (rows)
        assign(to->rows, rows, to->height * to->width, &to->versions.rows);
    if (precision)
        assign(to->precision, precision, to->diagonal ? to->height : to->height * to->height,
               &to->versions.precision);
    if (mean)
        assign(to->mean, mean, to->height, &to->versions.mean);
    const bool weights = to->versions.rows != before.rows || to->versions.precision != before.precision;
    forest->weights_revision += weights;
    forest->revision += weights || to->versions.mean != before.mean;
}

static bool resize(Forest *forest, Gaussian *gaussian, size_t height)
{
    if (!gaussian->room.at || height != gaussian->height)
        forest->revision++, forest->weights_revision++;
    return succeeded(gaussian_resize(gaussian, height));
}

static bool set_heights(Forest *forest, const Py_ssize_t *heights, const Py_buffer *rows)
{
    size_t cells = 0;
    for (size_t at = 0; at < forest->count; at++) {
        if (heights[at] < 0 || heights[at] > MOST_HEIGHT)
            return refuse("a height is out of range");
        cells += (size_t)heights[at] * forest->clusters[at].width;
    }
    if (cells != (size_t)rows->shape[0])
        return refuse("the rows do not fit the clusters");
    bool fits = true;
    const double *next = rows->buf;
    forest->height = 0;
    for (size_t at = 0; at < forest->count; at++) { /* to the end, so that the rows stay in order */
        Cluster *each = &forest->clusters[at];
        if ((fits = fits && resize(forest, &each->own, (size_t)heights[at]))) {
            give(forest, &each->own, next, NULL, NULL);
            next += each->own.height * each->width;
        }
        each->first_row = forest->height;
        forest->height += each->own.height;
    }
    return fits;
}

static PyObject *set_rows(Propagation *self, PyObject *const *args, Py_ssize_t count)
{
    Py_buffer heights = {0}, rows = {0};
    const bool done = takes(count, 2) && borrow_indices(args[0], &heights, self->forest.count, ANY) &&
                      borrow_floats(args[1], &rows, ANY, ANY) &&
                      set_heights(&self->forest, heights.buf, &rows);
    PyBuffer_Release(&heights);
    PyBuffer_Release(&rows);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *set_for_each_row(Forest *forest, PyObject *array, bool means)
{
    Py_buffer view = {0};
    const bool done = borrow_floats(array, &view, forest->height, ANY);
    for (size_t at = 0; done && at < forest->count; at++) {
        const double *own = (const double *)view.buf + forest->clusters[at].first_row;
        give(forest, &forest->clusters[at].own, NULL, means ? NULL : own, means ? own : NULL);
    }
    PyBuffer_Release(&view);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *set_precisions(Propagation *self, PyObject *array)
{
    return set_for_each_row(&self->forest, array, false);
}

static PyObject *set_means(Propagation *self, PyObject *array)
{
    return set_for_each_row(&self->forest, array, true);
}

static PyObject *receive(Propagation *self, PyObject *const *args, Py_ssize_t count)
{
    size_t at;
    if (!takes(count, 4) || !read_index(args[0], self->links_count, &at))
        return NULL;
    Forest *forest = &self->forest;
    Gaussian *heard = &forest->clusters[self->links[at].cluster].ports[self->links[at].port].heard;
    const uint64_t before = forest->revision;
    Py_buffer rows = {0}, precision = {0}, mean = {0};
    bool done = borrow_floats(args[1], &rows, ANY, heard->width);
    const size_t height = done ? (size_t)rows.shape[0] : 0;
    done = done && (height <= heard->width || refuse("a message has more rows than unknowns")) &&
           borrow_floats(args[2], &precision, height, height) &&
           borrow_floats(args[3], &mean, height, ANY) && resize(forest, heard, height);
    if (done)
        give(forest, heard, rows.buf, precision.buf, mean.buf);
    PyBuffer_Release(&rows);
    PyBuffer_Release(&precision);
    PyBuffer_Release(&mean);
    return done ? PyBool_FromLong(forest->revision != before) : NULL;
}

static void keep(Kept *kept, PyObject *array, uint64_t version)
{
    PyObject *old = kept->array;
    *kept = (Kept){array, version};
    Py_XDECREF(old);
}


static bool keep_copy(Kept *kept, uint64_t version, const double *values, size_t rows,
                      size_t columns)
{
    if (kept->version == version)
        return true;
    PyObject *array = copy_floats(values, rows, columns);
    if (array)
        keep(kept, array, version);
    return array;
}

static PyObject *hand_out(const Gaussian *message, Link *link)
{
    if (!keep_copy(&link->rows, message->versions.rows, message->rows, message->height,
                   message->width) ||
        !keep_copy(&link->precision, message->versions.precision, message->precision,
                   message->height, message->height) ||
        !keep_copy(&link->mean, message->versions.mean, message->mean, message->height, ANY))
        return NULL;
    return PyTuple_Pack(3, link->rows.array, link->precision.array, link->mean.array);
}

static PyObject *message(Propagation *self, PyObject *number)
{
    size_t at;
    if (!read_index(number, self->links_count, &at))
        return NULL;
    Link *link = &self->links[at];
    Product *leaving = &self->forest.clusters[link->cluster].ports[link->port].leaving;
    if (!succeeded(forest_message(&self->forest, link->cluster, leaving)))
        return NULL;
    return hand_out(&leaving->message, link);
}

static PyObject *form(Propagation *self, PyObject *number)
{
    size_t at;
    if (!read_index(number, self->links_count, &at))
        return NULL;
    return PyLong_FromUnsignedLongLong(self->links[at].rows.version + self->links[at].precision.version);
}

static PyObject *version(Propagation *self, PyObject *Py_UNUSED(none))
{
    return PyLong_FromUnsignedLongLong(self->forest.revision);
}

static PyObject *weights_version(Propagation *self, PyObject *Py_UNUSED(none))
{
    return PyLong_FromUnsignedLongLong(self->forest.weights_revision);
}

static PyObject *belief(Propagation *self, PyObject *number)
{
    size_t at;
    if (!read_index(number, self->forest.count, &at) ||
        !succeeded(forest_message(&self->forest, at, &self->forest.clusters[at].belief)))
        return NULL;
    Link once = {0};
    PyObject *arrays = hand_out(&self->forest.clusters[at].belief.message, &once);
    Py_XDECREF(once.rows.array);
    Py_XDECREF(once.precision.array);
    Py_XDECREF(once.mean.array);
    return arrays;
}

static PyObject *for_each_row(Forest *forest, Kept *kept, uint64_t revision,
                              Outcome (*work)(Forest *, double *))
{
    if (kept->version != revision) {
        double *values;
        PyObject *array = new_floats(forest->height, ANY, &values);
        if (array && !succeeded(work(forest, values)))
            Py_CLEAR(array);
        if (!array)
            return NULL;
        keep(kept, array, revision);
    }
    return Py_NewRef(kept->array);
}

static Outcome only_variances(Forest *forest, double *to) { return forest_variances(forest, to, NULL); }
static Outcome only_redundancy(Forest *forest, double *to) { return forest_variances(forest, NULL, to); }

static PyObject *fitted(Propagation *self, PyObject *Py_UNUSED(none))
{
    return for_each_row(&self->forest, &self->fitted, self->forest.revision, forest_fitted);
}

static PyObject *residuals(Propagation *self, PyObject *Py_UNUSED(none))
{
    return for_each_row(&self->forest, &self->residuals, self->forest.revision, forest_residuals);
}

static PyObject *variances(Propagation *self, PyObject *Py_UNUSED(none))
{
    return for_each_row(&self->forest, &self->variances, self->forest.weights_revision,
                        only_variances);
}

static PyObject *redundancy(Propagation *self, PyObject *Py_UNUSED(none))
{
    return for_each_row(&self->forest, &self->redundancy, self->forest.weights_revision,
                        only_redundancy);
}

_Static_assert(sizeof(Py_ssize_t) == sizeof(ptrdiff_t), "indices are handed on as they are");

static PyObject *covariances(Propagation *self, PyObject *array)
{
    Py_buffer groups = {0};
    PyObject *found = NULL;
    double *values;
    if (borrow_indices(array, &groups, ANY, ANY_COLUMNS)) {
        const size_t count = (size_t)groups.shape[0], size = (size_t)groups.shape[1];
        if (!size || size > MOST_GROUP)
            refuse("a group's size is out of range");
        else
            found = new_floats(count, size * size, &values);
        if (found && !succeeded(forest_covariances(&self->forest, groups.buf, count, size, values)))
            Py_CLEAR(found);
    }
    PyBuffer_Release(&groups);
    return found;
}

static PyObject *supposing(Propagation *self, PyObject *const *args, Py_ssize_t count)
{
    size_t row;
    double value, variance;
    if (!takes(count, 2))
        return NULL;
    const double precision = PyFloat_AsDouble(args[1]);
    if (PyErr_Occurred() || !read_index(args[0], self->forest.height, &row) ||
        !succeeded(forest_supposing(&self->forest, row, precision, &value, &variance)))
        return NULL;
    return Py_BuildValue("dd", value, variance);
}

static PyMethodDef methods[] = {
    METHOD(set_rows, METH_FASTCALL), METHOD(set_precisions, METH_O), METHOD(set_means, METH_O),
    METHOD(receive, METH_FASTCALL),  METHOD(message, METH_O),        METHOD(belief, METH_O),
    METHOD(fitted, METH_NOARGS),     METHOD(residuals, METH_NOARGS), METHOD(variances, METH_NOARGS),
    METHOD(redundancy, METH_NOARGS), METHOD(supposing, METH_FASTCALL), METHOD(form, METH_O),
    METHOD(version, METH_NOARGS),    METHOD(weights_version, METH_NOARGS),
    METHOD(covariances, METH_O),     {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, create}, {Py_tp_dealloc, destroy}, {Py_tp_methods, methods}, {0, NULL}};

PyType_Spec propagation_spec = {"edgebp.kernel.compiled.Propagation", sizeof(Propagation),
                                0, Py_TPFLAGS_DEFAULT, slots};
