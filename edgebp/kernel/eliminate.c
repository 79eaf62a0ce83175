/* Gaussian elimination with weighted pivots and exact cancellation, as `eliminate` in gaussian.py.
 * Rows are sparse and short. So they are kept in blocks, whose rows the processor works on side by side,
 * and each step visits only the pivot's columns in the blocks that it touches. */

#include <math.h>
#include <string.h>

#include "kernel.h"

#define PIVOT_SLACK 8.0
#define MOST_LOST 1e-13
#define MOST_GROWTH 1e3

#define LANES 8 /* rows in a block */
/* Were these loops unrolled first, the compiler would no longer see them as vectors. */
#define EACH_LANE _Pragma("GCC unroll 1") for (size_t lane = 0; lane < LANES; lane++)

/* One column of a block. Once the column has had its pivot, `entry` is of L. */
typedef struct {
    double entry[LANES], magnitude[LANES]; /* of the largest term that has gone into each entry */
} Cell;

typedef struct {
    size_t blocks, width;
    double cancelled;
    Cell *cells;
    double *upper;
    double *weights, *scores, *sizes; /* of each row: its size is its largest entry at first */
    double *lost; /* the most that has been set to zero in each row */
    double *terms;
    size_t *pivots, *present, *touched;
    size_t *order; /* of the columns: those of the pivots so far, the others rising, and the width */
} Tableau;

static const double ONES[LANES] = {1, 1, 1, 1, 1, 1, 1, 1};

static inline double larger(double a, double b) { return a > b ? a : b; }

static inline Cell *block_of(const Tableau *t, size_t row) { return t->cells + row / LANES * t->width; }

/* Each of a block's rows' largest entry times its factor, in the columns before `stop` that stand in
 * the order from `start` on. With no such column it is not positive. */
static inline void largest(const Tableau *t, size_t block, size_t start, size_t stop,
                           const double *restrict factors, double *restrict to)
{
    const Cell *cells = t->cells + block * t->width;
    double most[LANES];
    EACH_LANE most[lane] = -factors[lane]; /* not 0, which would be stored in pieces, and load slowly */
    for (const size_t *j = t->order + start; *j < stop; j++)
        EACH_LANE most[lane] = larger(most[lane], fabs(cells[*j].entry[lane]));
    EACH_LANE to[lane] = factors[lane] * most[lane];
}

static inline void score(const Tableau *t, size_t block, size_t start, size_t stop)
{
    largest(t, block, start, stop, t->weights + block * LANES, t->scores + block * LANES);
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

static void stack_rows(const Product *product, const Tableau *t)
{
    for (size_t k = 0, row = 0; k < product->count; k++) {
        const Gaussian *part = product->parts[k].gaussian;
        const uint32_t *columns = product->parts[k].columns;
        for (size_t j = 0; k != product->skipped && j < part->width; j++)
            t->present[j] = product->place[columns ? columns[j] : j];
        for (size_t i = 0; k != product->skipped && i < part->height; i++, row++) {
            Cell *block = block_of(t, row);
            for (size_t j = 0; j < part->width; j++)
                block[t->present[j]].entry[row % LANES] = part->rows[i * part->width + j];
        }
    }
    for (Cell *cell = t->cells; cell < t->cells + t->blocks * t->width; cell++)
        EACH_LANE cell->magnitude[lane] = fabs(cell->entry[lane]);
}

/* Takes a multiple of the pivot's row, which has `count` other entries, from each row of a block. */
static inline void subtract(const Tableau *t, size_t block, const double *pivot, size_t column,
                            size_t count, double scale, double *restrict lost)
{
    Cell *cells = t->cells + block * t->width;
    const double cancelled = t->cancelled, divisor = pivot[column];
    double multipliers[LANES];
    EACH_LANE multipliers[lane] = cells[column].entry[lane] / divisor;
    EACH_LANE cells[column].entry[lane] = multipliers[lane] * scale;
    for (size_t k = 0; k < count; k++) {
        Cell *restrict cell = cells + t->present[k];
        const double value = pivot[t->present[k]], pivots_term = t->terms[t->present[k]];
        EACH_LANE {
            const double left = cell->entry[lane] - multipliers[lane] * value;
            const double term = larger(cell->magnitude[lane], fabs(multipliers[lane]) * pivots_term);
            const bool noise = fabs(left) - cancelled * term <= 0.0; /* which no overflow is */
            cell->entry[lane] = noise ? 0.0 : left;
            cell->magnitude[lane] = noise ? 0.0 : term;
            lost[lane] = larger(lost[lane], noise ? fabs(left) : 0.0);
        }
    }
}

/* The first of the rows with the best score, or -1 if none is positive. */
static inline ptrdiff_t best_row(const Tableau *t)
{
    double most[LANES] = {0.0}, best = 0.0;
    for (size_t block = 0; block < t->blocks; block++)
        EACH_LANE most[lane] = larger(t->scores[block * LANES + lane], most[lane]);
    for (size_t lane = 0; lane < LANES; lane++)
        best = larger(most[lane], best);
    if (!(best > 0.0))
        return -1;
    ptrdiff_t row = 0;
    while (t->scores[row] != best)
        row++;
    return row;
}

/* One step, in the open columns before `stop`, which stand in the order from `start` on. Returns false
 * if no pivot is left there. */
static bool step(const Tableau *t, size_t rank, size_t start, size_t stop)
{
    const ptrdiff_t top = start < stop ? best_row(t) : -1;
    if (top < 0)
        return false;
    const size_t width = t->width, own = (size_t)top % LANES;
    Cell *cells = block_of(t, (size_t)top);
    double *restrict pivot = memset(t->upper + rank * width, 0, width * sizeof *pivot);
    double most = 0.0;
    size_t chosen = start, count = 0, touched = 0;
    for (size_t k = start; k < width; k++) {
        const size_t j = t->order[k];
        const double size = fabs(pivot[j] = cells[j].entry[own]);
        t->terms[j] = cells[j].magnitude[own];
        chosen = size > most && k < stop ? k : chosen;
        most = larger(size, most);
    }
    const size_t column = t->order[chosen];
    for (size_t k = chosen; k > rank; k--)
        t->order[k] = t->order[k - 1];
    t->order[rank] = column;
    for (size_t k = start + 1; k < width; k++) {
        t->present[count] = t->order[k];
        count += pivot[t->order[k]] != 0.0;
    }
    int exponent = 0; /* a power of two brings the row to about 1 without rounding anything */
    frexp(most, &exponent);
    const double scale = ldexp(1.0, exponent);
    t->pivots[rank] = (size_t)top;

    for (size_t block = 0; block < t->blocks; block++) {
        const double *entry = t->cells[block * width + column].entry;
        uint64_t bits, any = 0;
        for (size_t lane = 0; lane < LANES; lane++)
            any |= (memcpy(&bits, entry + lane, sizeof bits), bits);
        t->touched[touched] = block;
        touched += any << 1 != 0; /* whatever the sign */
    }
    for (size_t k = 0; k < touched; k++) { /* the pivot's own row cancels exactly */
        subtract(t, t->touched[k], pivot, column, count, scale, t->lost + t->touched[k] * LANES);
        score(t, t->touched[k], start + 1, stop);
    }
    for (size_t j = 0; j < width; j++)
        pivot[j] /= scale;
    return true;
}

static Outcome keep_lower(Product *product, const Tableau *t)
{
    const size_t height = product->height, rank = product->rank;
    size_t entries = 0;
    for (size_t block = 0; block < t->blocks; block++)
        for (size_t j = 0; j < rank; j++)
            EACH_LANE entries += t->cells[block * t->width + t->order[j]].entry[lane] != 0.0;
    TRY(reserve(&product->room, (entries + 1) * sizeof(Entry) + rank * (rank + 1) * sizeof(double) +
                                    (height + 1 + rank) * sizeof(size_t)));
    Entry *restrict lower = product->lower = product->room.at;
    product->triangle = (double *)(product->lower + entries + 1);
    product->y = product->triangle + rank * rank;
    product->starts = (size_t *)(product->y + rank);
    product->pivots = product->starts + height + 1;
    memcpy(product->pivots, t->pivots, rank * sizeof(size_t));

    bool faithful = true, spanned = true;
    double left[LANES];
    entries = 0;
    for (size_t i = 0; i < height; i++) {
        const Cell *cells = block_of(t, i);
        product->starts[i] = entries;
        for (size_t j = 0; j < rank; j++) { /* the spare entry takes the zeros */
            const double value = cells[t->order[j]].entry[i % LANES];
            lower[entries] = (Entry){(uint32_t)i, (uint32_t)j, value};
            entries += value != 0.0;
        }
        if (i % LANES == 0)
            largest(t, i / LANES, rank, t->width, ONES, left);
        faithful &= t->lost[i] <= MOST_LOST * t->sizes[i];
        spanned &= (t->weights[i] > 0.0) | !(left[i % LANES] > 0.0);
    }
    for (const Entry *e = lower; e < lower + entries; e++)
        faithful &= fabs(e->value) <= MOST_GROWTH * t->sizes[e->row];
    product->spanned = spanned, product->conditional = spanned && faithful;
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
    const size_t width = product->width, blocks = (product->height + LANES - 1) / LANES;
    const size_t rows = blocks * LANES, zeroed = blocks * width * sizeof(Cell) + 2 * rows * sizeof(double);
    TRY(reserve(scratch, sizeof(Cell) + zeroed + (width * (width + 1) + 2 * rows) * sizeof(double) +
                             (3 * width + 1 + blocks) * sizeof(size_t)));
    Tableau t = {.blocks = blocks, .width = width, .cancelled = product->cancelled};
    t.cells = memset((char *)scratch->at + -(uintptr_t)scratch->at % sizeof(Cell), 0, zeroed); /* aligned */
    t.weights = (double *)(t.cells + blocks * width);
    t.lost = t.weights + rows;
    t.scores = t.lost + rows;
    t.sizes = t.scores + rows;
    t.upper = t.sizes + rows;
    t.terms = t.upper + width * width;
    t.pivots = (size_t *)(t.terms + width);
    t.present = t.pivots + width;
    t.order = t.present + width;
    t.touched = t.order + width + 1;

    stack_rows(product, &t);
    stack_weights(product, t.weights);
    for (size_t j = 0; j <= width; j++)
        t.order[j] = j;
    for (size_t block = 0; block < blocks; block++)
        largest(&t, block, 0, width, ONES, t.sizes + block * LANES);

    const size_t bounds[] = {0, product->drop, width};
    size_t rank = 0;
    for (int phase = 0; phase < 2; phase++) {
        size_t start = bounds[phase];
        product->dropped = rank;
        for (size_t block = 0; block < blocks; block++)
            score(&t, block, start, bounds[phase + 1]);
        while (step(&t, rank, start++, bounds[phase + 1]))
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
