/* `by_minimum_degree` in solver/trees/clusters.py, which it follows step for step. */

#include "binding.h"

#include <stdlib.h>

#define FRONTS 1.2
#define LOW(key) ((size_t)((key) & UINT32_MAX))

/* Of numbers, or of keys that hold two: the one to sort by in the high half. */
typedef struct {
    uint64_t *at;
    size_t count, room;
} List;

typedef struct {
    List members, angles, children, shared;
    bool adopted;
} Subtree;

typedef struct {
    List holders; /* with some that have since been adopted */
    size_t held, degree, mark;
    bool gone;
} Angle;

typedef struct {
    Subtree *subtrees;
    Angle *angles;
    size_t count, mark;
    List queue, united, ranked;
    bool failed; /* for want of memory. Nothing goes out of bounds if a list is left short. */
} Ordering;

static void push(Ordering *o, List *list, uint64_t value)
{
    if (list->count == list->room) {
        uint64_t *at = realloc(list->at, (2 * list->room + 4) * sizeof *at);
        if (!at) {
            o->failed = true;
            return;
        }
        list->at = at, list->room = 2 * list->room + 4;
    }
    list->at[list->count++] = value;
}

static void extend(Ordering *o, List *list, const List *more)
{
    for (size_t k = 0; k < more->count; k++)
        push(o, list, more->at[k]);
}

/* Adds an angle to the set whose angles bear the present mark. */
static void unite(Ordering *o, List *set, size_t angle)
{
    if (o->angles[angle].mark != o->mark)
        push(o, set, angle);
    o->angles[angle].mark = o->mark;
}

static void enqueue(Ordering *o, size_t degree, size_t angle)
{
    const uint64_t key = (uint64_t)(o->angles[angle].degree = degree) << 32 | angle;
    size_t at = o->queue.count;
    push(o, &o->queue, key);
    for (uint64_t *heap = o->queue.at; !o->failed && at && heap[(at - 1) / 2] > key;) {
        heap[at] = heap[(at - 1) / 2];
        heap[at = (at - 1) / 2] = key;
    }
}

static uint64_t dequeue(List *queue)
{
    uint64_t *heap = queue->at;
    const uint64_t least = heap[0], last = heap[--queue->count];
    size_t at = 0;
    for (size_t next; (next = 2 * at + 1) < queue->count; at = next) {
        next += next + 1 < queue->count && heap[next + 1] < heap[next];
        if (heap[next] >= last)
            break;
        heap[at] = heap[next];
    }
    heap[at] = last;
    return least;
}

static int rising(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void sort(List *list)
{
    if (list->count)
        qsort(list->at, list->count, sizeof *list->at, rising);
}

static void share(Ordering *o, size_t subtree, size_t angle)
{
    push(o, &o->subtrees[subtree].shared, angle);
    push(o, &o->angles[angle].holders, subtree);
    o->angles[angle].held++;
}

/* The parent's angles bear the present mark. */
static void adopt(Ordering *o, Subtree *parent, size_t which, double most)
{
    Subtree *child = &o->subtrees[which];
    size_t merged = parent->angles.count;
    child->adopted = true;
    for (size_t k = 0; k < child->shared.count; k++)
        o->angles[child->shared.at[k]].held--;
    for (size_t k = 0; k < child->angles.count; k++)
        merged += o->angles[child->angles.at[k]].mark != o->mark;
    if ((double)merged > most && merged > parent->angles.count && merged > child->angles.count) {
        push(o, &parent->children, which);
        return;
    }
    extend(o, &parent->members, &child->members);
    extend(o, &parent->children, &child->children);
    for (size_t k = 0; k < child->angles.count; k++)
        unite(o, &parent->angles, child->angles.at[k]);
}

/* Finds the subtrees that hold the angle, as `ranked`, and all that they share, as `united`. */
static void gather(Ordering *o, List *holders)
{
    size_t kept = 0;
    o->mark++, o->united.count = o->ranked.count = 0;
    for (size_t k = 0; k < holders->count; k++) {
        const Subtree *each = &o->subtrees[holders->at[k]];
        if (each->adopted)
            continue;
        push(o, &o->ranked, (uint64_t)each->angles.count << 32 | (holders->at[kept++] = holders->at[k]));
        for (size_t j = 0; j < each->shared.count; j++)
            unite(o, &o->united, each->shared.at[j]);
    }
    holders->count = kept;
}

static void join(Ordering *o, double size)
{
    const size_t parent = o->count++, degree = o->united.count;
    size_t gone = 0;
    extend(o, &o->subtrees[parent].angles, &o->united);
    sort(&o->ranked);
    for (size_t k = 0; k < o->ranked.count; k++)
        adopt(o, &o->subtrees[parent], LOW(o->ranked.at[k]),
              size > FRONTS * (double)degree ? size : FRONTS * (double)degree);
    for (size_t k = 0; k < degree; k++)
        gone += o->angles[o->united.at[k]].gone = !o->angles[o->united.at[k]].held;
    for (size_t k = 0; k < degree; k++) {
        const Angle *each = &o->angles[o->united.at[k]];
        const size_t least = (each->degree > degree ? each->degree : degree) - gone;
        if (each->gone)
            continue;
        share(o, parent, o->united.at[k]);
        if (least != each->degree)
            enqueue(o, least, o->united.at[k]);
    }
}

static void order(Ordering *o, double size)
{
    while (o->queue.count && !o->failed) {
        const uint64_t key = dequeue(&o->queue);
        Angle *each = &o->angles[LOW(key)];
        if (each->gone || each->degree != key >> 32)
            continue;
        gather(o, &each->holders);
        if (o->united.count > each->degree)
            enqueue(o, o->united.count, LOW(key));
        else if (!o->failed)
            join(o, size);
    }
}

static bool begin(Ordering *o, const Py_buffer *lengths, const Py_buffer *angles)
{
    const size_t *length = lengths->buf, *angle = angles->buf, total = (size_t)angles->shape[0];
    size_t left = total;
    for (; o->count < (size_t)lengths->shape[0]; left -= *length++) {
        Subtree *each = &o->subtrees[o->count];
        if (*length > left)
            return refuse("the scopes do not fit their angles");
        o->mark++;
        for (size_t k = 0; k < *length; k++, angle++) {
            if (*angle >= total)
                return o->count++, refuse("an index is out of range");
            unite(o, &each->angles, *angle);
        }
        push(o, &each->members, o->count);
        for (size_t k = 0; k < each->angles.count; k++)
            share(o, o->count, each->angles.at[k]);
        o->count++;
    }
    for (size_t at = 0; at < total; at++)
        if (o->angles[at].held)
            enqueue(o, 0, at);
    return true;
}

static PyObject *sorted(List *list)
{
    PyObject *numbers = PyList_New((Py_ssize_t)list->count);
    sort(list);
    for (size_t k = 0; numbers && k < list->count; k++) {
        PyObject *number = PyLong_FromSize_t(list->at[k]);
        if (!number || PyList_SetItem(numbers, (Py_ssize_t)k, number) < 0)
            Py_CLEAR(numbers);
    }
    return numbers;
}

static PyObject *parents_first(Ordering *o)
{
    List *listed = &o->ranked; /* each with one more than its parent's place */
    PyObject *clusters = PyList_New(0);
    listed->count = 0;
    for (size_t at = 0; at < o->count; at++)
        if (!o->subtrees[at].adopted)
            push(o, listed, at);
    for (size_t at = 0; clusters && at < listed->count; at++) {
        Subtree *each = &o->subtrees[LOW(listed->at[at])];
        for (size_t k = 0; k < each->children.count; k++)
            push(o, listed, (uint64_t)(at + 1) << 32 | each->children.at[k]);
        PyObject *row = Py_BuildValue("NNn", sorted(&each->members), sorted(&each->angles),
                                      (Py_ssize_t)(listed->at[at] >> 32) - 1);
        if (!row || PyList_Append(clusters, row) < 0)
            Py_CLEAR(clusters);
        Py_XDECREF(row);
    }
    return clusters;
}

static PyObject *plan(const Py_buffer *lengths, const Py_buffer *angles, double size)
{
    const size_t total = (size_t)angles->shape[0], most = (size_t)lengths->shape[0] + total;
    if (most > INT32_MAX)
        return refuse("a size is out of range");
    Ordering o = {.subtrees = calloc(most + 1, sizeof(Subtree)), .angles = calloc(total + 1, sizeof(Angle))};
    PyObject *clusters = NULL;
    if (!(o.failed = !o.subtrees || !o.angles) && begin(&o, lengths, angles)) {
        order(&o, size);
        clusters = parents_first(&o);
    }
    for (Subtree *each = o.subtrees; o.count--; each++)
        free(each->members.at), free(each->angles.at), free(each->children.at), free(each->shared.at);
    for (size_t at = 0; o.angles && at < total; at++)
        free(o.angles[at].holders.at);
    free(o.subtrees), free(o.angles), free(o.queue.at), free(o.united.at), free(o.ranked.at);
    if (!o.failed)
        return clusters;
    Py_XDECREF(clusters);
    return PyErr_NoMemory();
}

PyObject *by_minimum_degree(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *arrays[2], *clusters = NULL;
    Py_buffer lengths = {0}, angles = {0};
    double size;
    if (PyArg_ParseTuple(args, "OOd", &arrays[0], &arrays[1], &size) &&
        borrow_indices(arrays[0], &lengths, ANY, ANY) && borrow_indices(arrays[1], &angles, ANY, ANY))
        clusters = plan(&lengths, &angles, size);
    PyBuffer_Release(&lengths);
    PyBuffer_Release(&angles);
    return clusters;
}
