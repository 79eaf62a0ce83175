/* Gaussian elimination with weighted pivots and exact cancellation, as `eliminate` in gaussian.py.
 * Rows are sparse, so each step visits only the pivot's columns in the rows that it touches. */

#include <math.h>
#include <string.h>

#include "kernel.h"

#define PIVOT_SLACK 8.0
#define MOST_LOST 1e-13
#define MOST_GROWTH 1e3

typedef struct {
    size_t height, width;
    double cancelled;
    double *matrix, *magnitude; /* of the largest term that has gone into each entry */
    double *lower, *upper;
    double *weights, *scores, *sizes; /* of each row: `sizes` is its largest entry at the start */
    double *lost; /* the most that has been set to zero in each column, over its row's size */
    size_t *pivots, *present;
} Tableau;

static inline double larger(double a, double b) { return a > b ? a : b; }

static inline double largest(const double *row, size_t start, size_t stop)
{
    double most[4] = {0.0}; /* four chains, which the processor runs side by side */
    for (; start + 4 <= stop; start += 4)
        for (size_t k = 0; k < 4; k++)
            most[k] = larger(most[k], fabs(row[start + k]));
    for (; start < stop; start++)
        most[0] = larger(most[0], fabs(row[start]));
    return larger(larger(most[0], most[1]), larger(most[2], most[3]));
}

void stack_weights(const Product *product, double *weights)
{
    for (size_t k = 0; k < product->count; k++) {
        const Gaussian *part = product->parts[k].gaussian;
        size_t stride = part->diagonal ? 1 : part->height + 1;
        for (size_t i = 0; k != product->skipped && i < part->height; i++)
            *weights++ = sqrt(part->precision[i * stride]);
    }
}

static void stack_rows(const Product *product, double *row)
{
    for (size_t k = 0; k < product->count; k++) {
        const Gaussian *part = product->parts[k].gaussian;
        const uint32_t *columns = product->parts[k].columns;
        for (size_t i = 0; k != product->skipped && i < part->height; i++, row += product->width)
            for (size_t j = 0; j < part->width; j++)
                row[product->place[columns ? columns[j] : j]] = part->rows[i * part->width + j];
    }
}

static inline void subtract(double *restrict entry, double *restrict magnitude, double *restrict lost,
                            double multiplier, double pivot, double pivots_term, double per_size,
                            double cancelled)
{
    const double left = *entry - multiplier * pivot;
    const double term = larger(*magnitude, fabs(multiplier) * pivots_term);
    const double signal = fabs(left) > cancelled * term ? 1.0 : 0.0;
    *entry = left * signal;
    *magnitude = term * signal;
    *lost = larger(*lost, fabs(left - *entry) * per_size);
}

/* One step, in the columns from `start` to `stop`. Returns false if no pivot is left there. */
static bool step(const Tableau *t, size_t rank, size_t start, size_t stop)
{
    const size_t width = t->width;
    const double cancelled = t->cancelled;
    size_t top = 0, column = start, count = 0;
    double best = 0.0;
    for (size_t i = 0; i < t->height; i++)
        if (t->scores[i] > best)
            best = t->scores[top = i];
    if (!(best > 0.0))
        return false;

    double *restrict pivot = t->upper + rank * width, *restrict lost = t->lost;
    const double *restrict terms = t->magnitude + top * width;
    memcpy(pivot, t->matrix + top * width, width * sizeof *pivot);
    memset(t->matrix + top * width, 0, width * sizeof *pivot);
    for (size_t j = start; j < stop; j++)
        if (fabs(pivot[j]) > fabs(pivot[column]))
            column = j;
    for (size_t j = start; j < width; j++) {
        t->present[count] = j;
        count += pivot[j] != 0.0 && j != column;
    }
    int exponent = 0; /* a power of two brings the row to about 1 without rounding anything */
    frexp(largest(pivot, start, width), &exponent);
    const double scale = ldexp(1.0, exponent);
    t->pivots[rank] = top;
    t->scores[top] = 0.0;
    t->lower[top * width + rank] = scale;

    for (size_t i = 0; i < t->height; i++) {
        double *restrict row = t->matrix + i * width;
        if (row[column] == 0.0)
            continue;
        double *restrict magnitude = t->magnitude + i * width;
        const double multiplier = row[column] / pivot[column];
        t->lower[i * width + rank] = multiplier * scale;
        const double per_size = 1.0 / t->sizes[i];
        if (3 * count > width - start) /* then it is quicker to do them all, several at a time */
            for (size_t j = start; j < width; j++)
                subtract(row + j, magnitude + j, lost + j, multiplier, pivot[j], terms[j], per_size,
                         cancelled);
        else
            for (size_t k = 0, j; k < count; k++) {
                j = t->present[k];
                subtract(row + j, magnitude + j, lost + j, multiplier, pivot[j], terms[j], per_size,
                         cancelled);
            }
        row[column] = magnitude[column] = 0.0;
        if (t->weights[i] > 0.0)
            t->scores[i] = t->weights[i] * largest(row, start, stop);
    }
    for (size_t j = start; j < width; j++)
        pivot[j] /= scale;
    return true;
}

static Outcome keep_lower(Product *product, const Tableau *t)
{
    const size_t height = t->height, rank = product->rank;
    size_t entries = 0;
    for (size_t i = 0; i < height; i++)
        for (size_t j = 0; j < rank; j++)
            entries += t->lower[i * t->width + j] != 0.0;
    TRY(reserve(&product->room, (entries + 1) * sizeof(Entry) + rank * (rank + 1) * sizeof(double) +
                                    (height + 1 + rank) * sizeof(size_t)));
    product->lower = product->room.at;
    product->triangle = (double *)(product->lower + entries + 1);
    product->y = product->triangle + rank * rank;
    product->starts = (size_t *)(product->y + rank);
    product->pivots = product->starts + height + 1;
    memcpy(product->pivots, t->pivots, rank * sizeof(size_t));

    bool tame = product->spanned = true;
    entries = 0;
    for (size_t i = 0; i < height; i++) {
        const double *row = t->lower + i * t->width;
        product->starts[i] = entries;
        for (size_t j = 0; j < rank; j++) { /* the spare entry takes the zeros */
            product->lower[entries] = (Entry){(uint32_t)i, (uint32_t)j, row[j]};
            entries += row[j] != 0.0;
        }
        tame = tame && largest(row, 0, rank) <= MOST_GROWTH * t->sizes[i];
        if (!(t->weights[i] > 0.0) && largest(t->matrix + i * t->width, 0, t->width) > 0.0)
            product->spanned = false;
    }
    product->conditional = product->spanned && tame && largest(t->lost, 0, t->width) <= MOST_LOST;
    product->starts[height] = product->entries = entries;
    return DONE;
}

static Outcome keep_message_rows(Product *product, const Tableau *t)
{
    Gaussian *message = &product->message;
    TRY(gaussian_resize(message, product->rank - product->dropped));
    for (size_t i = 0; i < message->height; i++) {
        const double *row = t->upper + (product->dropped + i) * t->width + product->drop;
        assign(message->rows + i * message->width, row, message->width, &message->versions.rows);
    }
    return DONE;
}

WIDE Outcome eliminate(Product *product, Room *scratch)
{
    const size_t height = product->height, width = product->width, cells = height * width;
    TRY(reserve(scratch, (3 * cells + width * (width + 1) + 3 * height) * sizeof(double) +
                             (2 * width + 1) * sizeof(size_t)));
    Tableau t = {.height = height, .width = width, .cancelled = product->cancelled};
    t.matrix = scratch->at;
    t.lower = t.matrix + cells;
    t.magnitude = t.lower + cells;
    t.upper = t.magnitude + cells;
    t.weights = t.upper + width * width;
    t.scores = t.weights + height;
    t.sizes = t.scores + height;
    t.lost = memset(t.sizes + height, 0, width * sizeof(double));
    t.pivots = (size_t *)(t.lost + width);
    t.present = t.pivots + width;

    memset(t.matrix, 0, 2 * cells * sizeof(double));
    stack_rows(product, t.matrix);
    stack_weights(product, t.weights);
    for (size_t at = 0; at < cells; at++)
        t.magnitude[at] = fabs(t.matrix[at]);
    for (size_t i = 0; i < height; i++)
        t.sizes[i] = largest(t.matrix + i * width, 0, width);

    const size_t bounds[] = {0, product->drop, width};
    size_t rank = 0;
    for (int phase = 0; phase < 2; phase++) {
        const size_t start = bounds[phase], stop = bounds[phase + 1];
        product->dropped = rank;
        for (size_t i = 0; i < height; i++)
            t.scores[i] = t.weights[i] * largest(t.matrix + i * width, start, stop);
        while (rank - product->dropped < stop - start && step(&t, rank, start, stop))
            rank++;
    }
    product->rank = rank;
    TRY(keep_lower(product, &t));
    return keep_message_rows(product, &t);
}

/* Whether no row outweighs a pivot that it is written in terms of. */
bool suits(const Product *product, const double *weights)
{
    for (size_t j = 0; j < product->rank; j++)
        if (!(weights[product->pivots[j]] > 0.0))
            return false;
    for (size_t k = 0; k < product->entries; k++) {
        const Entry entry = product->lower[k];
        const size_t top = product->pivots[entry.column];
        /* A pivot's own entry is the last of its row. */
        const double pivot = product->lower[product->starts[top + 1] - 1].value * weights[top];
        if (!(fabs(entry.value) * weights[entry.row] <= PIVOT_SLACK * pivot))
            return false;
    }
    return product->spanned;
}
