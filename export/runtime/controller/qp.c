/* A dense dual active-set solver, after Goldfarb and Idnani (1983).
 *
 * x is always the optimum of the active rows A alone: x = x0 - A' multipliers, with each of those
 * rows at a bound. The most violated row is then moved to its bound and joins them. A row whose
 * multiplier reaches zero on the way leaves. If no row is violated, x is the optimum.
 *
 * The only large array is L D L' = A A' + diag(softness). That product squares the condition
 * number, which float cannot afford. So where digits cancel, a projection is corrected from its
 * residual, and its pivot is a sum of squares. Every answer is checked against the rows themselves.
 */
#include "lossyloop.h"

#if LL_PREDICTIVE || LL_FREE_DIRECTIONS

#include <math.h>
#include <string.h>

/* By this share of the numbers in a row, it may miss its bound. */
#define TOLERANCE ((ll_real)(LL_DOUBLE ? 1e-12 : 1e-6))
/* And by so many times more, if rounding allows no better. */
#define LAST_RESORT 200
/* A pivot is the squared difference of some terms. Below these shares of their squares, it needs
 * a correction; and it is only rounding, so that its row depends on the active ones. */
#define CANCELLED ((ll_real)(LL_DOUBLE ? 1e-4 : 1e-2))
#define DEPENDENT ((ll_real)(LL_DOUBLE ? 1e-26 : 1e-13))
#define MOST_CORRECTIONS 2 /* of x, at one active set */
#define FAR ((ll_real)1e30) /* stands for infinity */

typedef struct {
    const ll_qp *qp;
    ll_real *x;
    int used;             /* x is zero from this entry on, and so is every active row */
    int count;            /* of the active rows */
    int iterations;       /* that are left */
    int16_t *sides;       /* of each row: 1 if it is active at its upper bound, -1 at its lower */
    int16_t *active;      /* the rows, in the order of the factors */
    ll_real *multipliers; /* each has the sign of its side */
    ll_real *factors;     /* row after row of L, with D in place of its ones */
    ll_real *direction;   /* the part of a joining row that the active ones do not span, */
    ll_real *shares;      /* how much of each of them makes up the rest, */
    ll_real *new_factors; /* and its row of L */
    ll_real *scratch;
} solver;

/* Four terms at a time, since counting a loop costs as much as a term does. */
static inline ll_real dot(const ll_real *a, const ll_real *b, int size, ll_real sum)
{
    for (; size >= 4; size -= 4, a += 4, b += 4) {
        sum = sum + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
    }
    for (; size > 0; size--) {
        sum += *a++ * *b++;
    }
    return sum;
}

static inline void subtract(ll_real *from, ll_real times, const ll_real *a, int size)
{
    for (; size >= 4; size -= 4, from += 4, a += 4) {
        from[0] -= times * a[0];
        from[1] -= times * a[1];
        from[2] -= times * a[2];
        from[3] -= times * a[3];
    }
    for (; size > 0; size--) {
        *from++ -= times * *a++;
    }
}

static inline int least(int a, int b) { return a < b ? a : b; }

static inline ll_real magnitude(ll_real a) { return LL_MATH(fabs)(a); }

static inline const ll_real *row_of(const ll_qp *qp, int row)
{
    return qp->coefficients + qp->rows[row].start;
}

static inline ll_real bound_of(const ll_qp *qp, int row, int side)
{
    return side > 0 ? qp->ranges[row].upper : qp->ranges[row].lower;
}

static inline ll_real tolerance_of(const ll_qp *qp, int row, ll_real bound)
{
    return TOLERANCE * (1 + magnitude(bound) + magnitude(qp->ranges[row].offset));
}

/* Whether a row has a bound on this side, and not beyond its other bound. */
static bool is_usable(const ll_qp *qp, int row, int side)
{
    ll_real bound = bound_of(qp, row, side);
    ll_real overlap = qp->ranges[row].lower - qp->ranges[row].upper;
    return magnitude(bound) < FAR && overlap <= tolerance_of(qp, row, bound);
}

static inline ll_real *factor_row(const solver *s, int place)
{
    return s->factors + place * (place + 1) / 2;
}

/* b becomes inv(L D L') b, and inv(L D) b is added to `halfway`, if that is given. */
static void solve_factors(const solver *s, ll_real *b, ll_real *halfway)
{
    const ll_real *row = s->factors;
    for (int i = 0; i < s->count; row += ++i) {
        b[i] = -dot(row, b, i, -b[i]);
    }
    row = s->factors;
    for (int i = 0; i < s->count; row += ++i) {
        b[i] /= row[i];
        if (halfway) {
            halfway[i] += b[i];
        }
    }
    for (int i = s->count - 1; i > 0; i--) {
        row -= i + 1;
        subtract(b, b[i], row, i);
    }
}

/* from -= A' weights */
static void subtract_active(const solver *s, ll_real *from, const ll_real *weights)
{
    for (int i = 0; i < s->count; i++) {
        int row = s->active[i];
        subtract(from, weights[i], row_of(s->qp, row), s->qp->rows[row].length);
    }
}

/* Moves what the active rows span from `direction`, which has this length, to `shares`. Gives the
 * pivot, and the size of the terms that it is left from. */
static ll_real project_once(solver *s, int row, int length, ll_real *terms)
{
    const ll_qp *qp = s->qp;
    for (int i = 0; i < s->count; i++) {
        int other = s->active[i];
        ll_real of_slack = -qp->rows[other].softness * s->shares[i];
        int shared = least(length, qp->rows[other].length);
        s->scratch[i] = dot(row_of(qp, other), s->direction, shared, of_slack);
    }
    solve_factors(s, s->scratch, s->new_factors);
    subtract_active(s, s->direction, s->scratch);
    ll_real pivot = dot(s->direction, s->direction, s->used, qp->rows[row].softness);
    ll_real sum = qp->rows[row].norm;
    for (int i = 0; i < s->count; i++) {
        ll_real share = s->shares[i] += s->scratch[i];
        pivot += share * share * qp->rows[s->active[i]].softness;
        sum += share * share * qp->rows[s->active[i]].norm;
    }
    *terms = sum;
    return pivot;
}

/* Splits a row into A' shares + direction. Gives its pivot, and what rounding alone would give. */
static ll_real project(solver *s, int row, ll_real *rounding)
{
    const ll_real *coefficients = row_of(s->qp, row);
    int length = s->qp->rows[row].length;
    ll_real terms;
    if (length > s->used) {
        s->used = length;
    }
    for (int j = 0; j < s->used; j++) {
        s->direction[j] = j < length ? coefficients[j] : 0;
    }
    for (int i = 0; i < s->count; i++) {
        s->shares[i] = s->new_factors[i] = 0;
    }
    ll_real pivot = project_once(s, row, length, &terms);
    if (pivot < CANCELLED * terms) {
        pivot = project_once(s, row, s->used, &terms);
    }
    *rounding = DEPENDENT * terms;
    return pivot;
}

/* The rows below this place take over its column, by Givens rotations without square roots
 * (Gentleman, 1973), which keep every pivot positive. */
static void leave(solver *s, int place)
{
    ll_real *entries = s->scratch, *cosines = s->shares, *sines = s->new_factors;
    ll_real weight = factor_row(s, place)[place];
    s->sides[s->active[place]] = 0;
    s->count--;
    for (int i = place; i < s->count; i++) {
        ll_real *to = factor_row(s, i);
        const ll_real *from = to + i + 1;
        ll_real entry = from[place];
        memcpy(to, from, (size_t)place * sizeof *to);
        for (int j = place; j < i; j++) {
            to[j] = cosines[j] * from[j + 1] + sines[j] * entry;
            entry -= entries[j] * from[j + 1];
        }
        to[i] = from[i + 1] + weight * entry * entry;
        entries[i] = entry;
        cosines[i] = from[i + 1] / to[i];
        sines[i] = weight * entry / to[i];
        weight *= cosines[i];
        s->active[i] = s->active[i + 1];
        s->multipliers[i] = s->multipliers[i + 1];
    }
}

/* The place of the multiplier that reaches zero first as that of a row joining on this side grows,
 * if any does within `growth`, which is then cut short. */
static int first_to_leave(const solver *s, int side, ll_real rounding, ll_real *growth)
{
    int first = LL_NONE;
    for (int i = 0; i < s->count; i++) {
        int row = s->active[i];
        ll_real own_side = (ll_real)s->sides[row];
        ll_real fall = (ll_real)side * own_side * s->shares[i];
        if (fall > 0 && own_side * s->multipliers[i] < *growth * fall &&
            fall * fall * s->qp->rows[row].norm > rounding) {
            *growth = own_side * s->multipliers[i] / fall;
            first = i;
        }
    }
    return first;
}

/* Moves a violated row to its bound, and makes it active. */
static ll_qp_status join(solver *s, int row)
{
    const ll_qp *qp = s->qp;
    ll_qp_range *range = &qp->ranges[row];
    int side = range->value > range->upper ? 1 : -1;
    ll_real *bound = side > 0 ? &range->upper : &range->lower;
    ll_real excess = magnitude(range->value - *bound), multiplier = 0;
    if (!(excess < FAR && is_usable(qp, row, side))) {
        return range->lower > range->upper ? LL_QP_INFEASIBLE : LL_QP_INACCURATE;
    }
    while (s->iterations > 0) {
        ll_real rounding, pivot = project(s, row, &rounding);
        bool can_move = qp->rows[row].softness > 0 || pivot > rounding;
        can_move = can_move && s->count < qp->most_active;
        ll_real growth = can_move ? excess / pivot : FAR;
        int leaving = first_to_leave(s, side, can_move ? 0 : rounding, &growth);
        s->iterations--;
        if (leaving == LL_NONE && !can_move) {
            /* The active rows pin this one. If they do so all but at its bound, that gives way. */
            if (multiplier != 0 || excess > LAST_RESORT * tolerance_of(qp, row, *bound)) {
                return LL_QP_INFEASIBLE;
            }
            *bound = range->value;
            return LL_QP_SOLVED;
        }
        ll_real step = (ll_real)side * growth;
        multiplier += step;
        subtract(s->multipliers, step, s->shares, s->count);
        if (can_move) {
            subtract(s->x, step, s->direction, s->used);
            excess -= growth * pivot;
        }
        if (leaving == LL_NONE) {
            ll_real *factors = factor_row(s, s->count);
            memcpy(factors, s->new_factors, (size_t)s->count * sizeof *factors);
            factors[s->count] = pivot;
            s->multipliers[s->count] = multiplier;
            s->active[s->count++] = (int16_t)row;
            s->sides[row] = (int16_t)side;
            return LL_QP_SOLVED;
        }
        leave(s, leaving);
    }
    return LL_QP_OUT_OF_ITERATIONS;
}

/* Puts how far each active row is from its bound in `scratch`. Gives the most, in tolerances. */
static ll_real residuals(solver *s)
{
    const ll_qp *qp = s->qp;
    ll_real worst = 0;
    for (int i = 0; i < s->count; i++) {
        int row = s->active[i];
        ll_real bound = bound_of(qp, row, s->sides[row]);
        ll_real slack = qp->rows[row].softness * s->multipliers[i];
        ll_real value = dot(row_of(qp, row), s->x, qp->rows[row].length, qp->ranges[row].offset);
        qp->ranges[row].value = qp->rows[row].softness > 0 ? value : bound;
        s->scratch[i] = value - bound - slack;
        ll_real miss = magnitude(s->scratch[i]) / tolerance_of(qp, row, bound + slack);
        if (!(miss <= worst)) {
            worst = miss;
        }
    }
    return worst;
}

/* Lets the rows go whose multipliers have the wrong sign, and says whether there were any. */
static bool release(solver *s)
{
    int before = s->count;
    for (int i = before - 1; i >= 0 && s->iterations > 0; i--) {
        int row = s->active[i];
        if ((ll_real)s->sides[row] * s->multipliers[i] < 0) {
            subtract(s->x, -s->multipliers[i], row_of(s->qp, row), s->qp->rows[row].length);
            leave(s, i);
            s->iterations--;
        }
    }
    return s->count < before;
}

/* Makes x the optimum of the active rows again, after new bounds or rounding have moved them. */
static ll_qp_status settle(solver *s)
{
    int corrections = 0;
    for (;;) {
        ll_real worst = residuals(s);
        if (worst <= 1 || corrections == MOST_CORRECTIONS) {
            return worst <= LAST_RESORT ? LL_QP_SOLVED : LL_QP_INACCURATE;
        }
        solve_factors(s, s->scratch, NULL);
        subtract(s->multipliers, -1, s->scratch, s->count);
        subtract_active(s, s->x, s->scratch);
        corrections = release(s) ? 0 : corrections + 1;
        if (s->iterations == 0) {
            return LL_QP_OUT_OF_ITERATIONS;
        }
    }
}

/* The row that x is furthest outside, if any. It fills in the values of the inactive rows. */
static int most_violated(solver *s)
{
    const ll_qp *qp = s->qp;
    const ll_qp_row *row = qp->rows;
    ll_qp_range *range = qp->ranges;
    int worst = LL_NONE, used = s->used;
    ll_real furthest = -1;
    for (int i = 0; i < qp->row_count; i++, row++, range++) {
        ll_real value = range->offset;
        if (used) {
            if (s->count && s->sides[i]) {
                continue;
            }
            value = dot(qp->coefficients + row->start, s->x, least(row->length, used), value);
        }
        range->value = value;
        if (value <= range->upper && value >= range->lower) {
            continue;
        }
        ll_real bound = value > range->upper ? range->upper : range->lower;
        ll_real excess = magnitude(value - bound);
        if (!(excess < FAR)) {
            return i;
        }
        if (excess * excess > furthest * row->norm && excess > tolerance_of(qp, i, bound)) {
            furthest = excess * excess / row->norm;
            worst = i;
        }
    }
    return worst;
}

static void clear(solver *s)
{
    while (s->count > 0) {
        s->sides[s->active[--s->count]] = 0;
    }
}

/* Starts from the active set of the last solve, but for rows that have lost their bounds. */
static ll_qp_status resume(solver *s)
{
    const ll_qp *qp = s->qp;
    for (int i = s->count - 1; i >= 0; i--) {
        int row = s->active[i];
        s->multipliers[i] = 0;
        s->used = qp->rows[row].length > s->used ? qp->rows[row].length : s->used;
        if (!is_usable(qp, row, s->sides[row])) {
            leave(s, i);
        }
    }
    return settle(s);
}

static ll_qp_status optimise(solver *s, int count)
{
    int row = most_violated(s);
    s->count = count;
    if (row == LL_NONE) {
        return LL_QP_FREE;
    }
    ll_qp_status status = LL_QP_SOLVED;
    if (count > 0) {
        status = resume(s);
        row = most_violated(s);
    }
    while (status == LL_QP_SOLVED && row != LL_NONE) {
        status = join(s, row);
        if (status == LL_QP_SOLVED) {
            status = settle(s);
        }
        if (status == LL_QP_SOLVED) {
            row = most_violated(s);
        }
    }
    return status;
}

ll_qp_status ll_qp_solve(const ll_qp *qp, ll_real *x, int *iterations)
{
    solver s;
    s.qp = qp;
    s.x = x;
    s.iterations = *iterations;
    s.count = 0;
    s.sides = qp->integers + 1;
    s.active = s.sides + qp->row_count;
    s.direction = qp->reals;
    s.multipliers = s.direction + qp->variables;
    s.shares = s.multipliers + qp->most_active;
    s.new_factors = s.shares + qp->most_active;
    s.scratch = s.new_factors + qp->most_active;
    s.factors = s.scratch + qp->most_active;
    for (s.used = qp->variables; s.used > 0 && x[s.used - 1] == 0; s.used--) {
    }
    ll_qp_status status = optimise(&s, qp->integers[0]);
    if (status != LL_QP_SOLVED && status != LL_QP_OUT_OF_ITERATIONS) {
        clear(&s);
    }
    qp->integers[0] = (int16_t)s.count;
    *iterations = s.iterations;
    return status;
}

#if LL_FREE_DIRECTIONS
#define MOST_ROWS (LL_STATES + LL_INPUTS)

bool ll_least_distance(const ll_real *M, int rows, int variables, const ll_real *lower,
                       const ll_real *upper, ll_real *x)
{
    ll_qp_row own_rows[MOST_ROWS];
    ll_qp_range ranges[MOST_ROWS];
    ll_real reals[LL_QP_REALS(LL_FREE_DIRECTIONS, LL_FREE_DIRECTIONS)];
    int16_t integers[LL_QP_INTEGERS(MOST_ROWS, LL_FREE_DIRECTIONS)] = {0};
    for (int i = 0; i < rows; i++) {
        const ll_real *row = M + i * variables;
        own_rows[i] = (ll_qp_row){i * variables, variables, dot(row, row, variables, 0), 0};
        ranges[i] = (ll_qp_range){0, lower[i], upper[i], 0};
    }
    const ll_qp qp = {variables, rows, variables, M, own_rows, ranges, reals, integers};
    int iterations = 10 * MOST_ROWS;
    memset(x, 0, (size_t)variables * sizeof *x);
    return ll_qp_solve(&qp, x, &iterations) <= LL_QP_SOLVED;
}
#endif

#endif
