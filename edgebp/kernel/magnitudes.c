/* `loads` in solver/magnitudes.py, a branch at a time. */

#include "binding.h"

#include <math.h>

#define DEAD_PU 0.05
#define FIVE 5 /* variables: P, Q, the two losses and the from end's voltage */

enum { POWERS, VOLTAGES, RATINGS, COVARIANCES, FAR_VARIANCES, OWN, UNPINNED, MOST, COUNT };

typedef struct {
    double p[2], q[2], mva[2], pu[2]; /* at each end */
} Ends;

static double variance_of(const double *slopes, const double *covariance)
{
    double sum = 0.0;
    for (int i = 0; i < FIVE; i++)
        for (int j = 0; j < FIVE; j++)
            sum += slopes[i] * covariance[i * FIVE + j] * slopes[j];
    return sum < 0.0 ? 0.0 : sum;
}

/* Fills in the slopes of the far end's relative error of voltage, and returns the variance besides. */
static double of_far_voltage(const Ends *e, const double pu[2], const double *own,
                             const double *covariance, double far_variance, double *slopes)
{
    const double per_near = 1 / pu[0], near = per_near ? pu[0] : 0.0;
    const double p = e->p[0] * per_near, q = e->q[0] * per_near;
    const double drop_p = p - own[0] * near, drop_q = q - own[1] * near, drop = hypot(drop_p, drop_q);
    if (drop) {
        slopes[0] = per_near * (drop_p / drop) / drop, slopes[1] = per_near * (drop_q / drop) / drop;
        slopes[4] = -slopes[0] * (p + own[0] * near) - slopes[1] * (q + own[1] * near);
    }
    const double explained = variance_of(slopes, covariance), whole = far_variance / (pu[1] * pu[1]);
    const double share = sqrt(fmin(whole, explained) / fmax(explained, 1e-300));
    for (int i = 0; i < FIVE; i++)
        slopes[i] *= share;
    return fmax(whole - explained, 0.0);
}

static void stds_mva(const Ends *e, const double *const given[COUNT], size_t at, size_t count,
                     double of_powers[2], double of_currents[2])
{
    const double *covariance = given[COVARIANCES] + at * FIVE * FIVE;
    double pu[2], most[2], slopes[2][FIVE] = {{0.0}}, rest[2] = {0.0};
    for (int end = 0; end < 2; end++) {
        pu[end] = fabs(e->pu[end]) > DEAD_PU ? e->pu[end] : INFINITY;
        most[end] = given[MOST] ? given[MOST][end * count + at] * fabs(pu[end]) : NAN;
    }
    slopes[0][4] = 1 / pu[0];
    rest[1] = of_far_voltage(e, pu, given[OWN] + 2 * at, covariance, given[FAR_VARIANCES][at], slopes[1]);
    for (int end = 0; end < 2; end++) {
        const double size = e->mva[end], sign = end ? -1.0 : 1.0;
        const double cosine = size ? e->p[end] / size : 1.0, sine = size ? e->q[end] / size : 0.0;
        double lengthwise[FIVE] = {sign * cosine, sign * sine, end * cosine, end * sine, 0.0};
        const double crosswise[FIVE] = {-sign * sine, sign * cosine, -end * sine, end * cosine, 0.0};
        const double along = variance_of(lengthwise, covariance), across = variance_of(crosswise, covariance);
        for (int i = 0; i < FIVE; i++)
            lengthwise[i] -= size * slopes[end][i];
        const double current = variance_of(lengthwise, covariance) + size * size * rest[end];
        const double divisor = 3 * across + 3 * size * sqrt(across) + 4 * size * size;
        const double loose = given[UNPINNED][at] * across, added = 3 * loose * loose / fmax(divisor, 1e-300);
        const double limit = fmin(most[end], most[!end] + hypot(e->p[0] + e->p[1], e->q[0] + e->q[1]));
        const double by_voltage = size * sqrt(variance_of(slopes[end], covariance) + rest[end]);
        const bool carrying = pu[end] != INFINITY || size > 0.0;
        of_powers[end] = fmin(sqrt(along + added), limit + by_voltage) * carrying;
        of_currents[end] = fmin(sqrt(current + added), limit) * carrying;
    }
}

static void load_of(const double *const given[COUNT], size_t at, size_t count, double *found)
{
    const double *powers = given[POWERS] + at, *ratings = given[RATINGS] + at;
    Ends e = {.p = {powers[0], powers[2 * count] - powers[0]},
              .q = {powers[count], powers[3 * count] - powers[count]}};
    double sizes[4], stds[4] = {NAN, NAN, NAN, NAN}; /* in MVA at each end, and then in amperes */
    for (int end = 0; end < 2; end++) {
        sizes[end] = e.mva[end] = hypot(e.p[end], e.q[end]);
        e.pu[end] = given[VOLTAGES][end * count + at];
    }
    if (given[COVARIANCES])
        stds_mva(&e, given, at, count, stds, stds + 2);
    for (int end = 0; end < 2; end++) {
        const double per_mva = ratings[(4 + end) * count], pu = fmax(fabs(e.pu[end]), DEAD_PU);
        found[(2 + end) * count + at] = sizes[2 + end] = per_mva * sizes[end] / pu;
        found[(4 + end) * count + at] = stds[2 + end] = per_mva * stds[2 + end] / pu;
    }
    size_t closest = 0;
    for (size_t k = 0; k < 4; k++)
        if (fmax(sizes[k] /= ratings[k * count], -1.0) > fmax(sizes[closest], -1.0))
            closest = k;
    found[at] = 100 * sizes[closest];
    found[count + at] = 100 * (stds[closest] / ratings[closest * count]);
}

PyObject *loads(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *arrays[COUNT] = {NULL}, *errors;
    if (!PyArg_ParseTuple(args, "OOOOO", &arrays[POWERS], &arrays[VOLTAGES], &arrays[RATINGS], &errors,
                          &arrays[MOST]) ||
        (errors != Py_None && !PyArg_Parse(errors, "(OOOO)", &arrays[COVARIANCES], &arrays[FAR_VARIANCES],
                                           &arrays[OWN], &arrays[UNPINNED])))
        return NULL;
    arrays[MOST] = arrays[MOST] == Py_None ? NULL : arrays[MOST];
    Py_buffer view[COUNT] = {{0}};
    bool sound = borrow_floats(arrays[POWERS], &view[POWERS], 4, ANY_COLUMNS);
    const size_t count = sound ? (size_t)view[POWERS].shape[1] : 0;
    const size_t shapes[COUNT][2] = {{4, count},   {2, count}, {6, count},   {count, FIVE * FIVE},
                                     {count, ANY}, {count, 2}, {count, ANY}, {2, count}};
    const double *given[COUNT] = {view[POWERS].buf};
    for (int array = 1; sound && array < COUNT; array++) {
        sound = !arrays[array] || borrow_floats(arrays[array], &view[array], shapes[array][0], shapes[array][1]);
        given[array] = view[array].buf;
    }
    double *found;
    PyObject *result = sound ? new_floats(6, count, &found) : NULL;
    for (size_t at = 0; result && at < count; at++)
        load_of(given, at, count, found);
    for (int array = 0; array < COUNT; array++)
        PyBuffer_Release(&view[array]);
    return result;
}
