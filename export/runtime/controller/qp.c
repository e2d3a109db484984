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
/* By this share of its terms, x0 - A' multipliers may miss x. */
#define STATIONARY (4 * TOLERANCE)
/* A pivot is the squared difference of some terms. Below these shares of their squares it needs a
 * correction; it needs several; and it is only rounding, so its row depends on the active ones. */
#define CANCELLED ((ll_real)(LL_DOUBLE ? 1e-6 : 1e-3))
#define BADLY_CANCELLED (CANCELLED * CANCELLED)
#define DEPENDENT ((ll_real)(LL_DOUBLE ? 1e-26 : 1e-13))
#define MOST_CORRECTIONS 3 /* of a projection, or of x at one active set */
#define FAR ((ll_real)1e30) /* stands for infinity */

typedef struct {
    const ll_qp *qp;
    ll_real *x, *x0;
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

/* Under -std=c99 a compiler does not fuse these by itself. */
#if !LL_DOUBLE && (defined(FP_FAST_FMAF) || defined(__FP_FAST_FMAF))
#define MULTIPLY_ADD(a, b, c) fmaf(a, b, c)
#else
#define MULTIPLY_ADD(a, b, c) ((a) * (b) + (c))
#endif

/* sum + a . b, four terms at a time, since counting a loop costs as much as a term does. */
static inline ll_real dot(const ll_real *a, const ll_real *b, int size, ll_real sum) {
    const ll_real *end = a + size;
    if (size & 1) {
        sum = MULTIPLY_ADD(*a++, *b++, sum);
    }
    if (size & 2) {
        sum = MULTIPLY_ADD(*a++, *b++, sum);
        sum = MULTIPLY_ADD(*a++, *b++, sum);
    }
    for (; a != end; a += 4, b += 4) {
        sum = MULTIPLY_ADD(a[0], b[0], sum);
        sum = MULTIPLY_ADD(a[1], b[1], sum);
        sum = MULTIPLY_ADD(a[2], b[2], sum);
        sum = MULTIPLY_ADD(a[3], b[3], sum);
    }
    return sum;
}

/* from -= times * a */
static inline void subtract(ll_real *from, ll_real times, const ll_real *a, int size) {
    const ll_real *end = a + size;
    if (size & 1) {
        from[0] = MULTIPLY_ADD(-times, a[0], from[0]);
        from += 1, a += 1;
    }
    if (size & 2) {
        from[0] = MULTIPLY_ADD(-times, a[0], from[0]);
        from[1] = MULTIPLY_ADD(-times, a[1], from[1]);
        from += 2, a += 2;
    }
    for (; a != end; from += 4, a += 4) {
        from[0] = MULTIPLY_ADD(-times, a[0], from[0]);
        from[1] = MULTIPLY_ADD(-times, a[1], from[1]);
        from[2] = MULTIPLY_ADD(-times, a[2], from[2]);
        from[3] = MULTIPLY_ADD(-times, a[3], from[3]);
    }
}

static inline int least(int a, int b) { return a < b ? a : b; }

static inline ll_real magnitude(ll_real a) { return LL_MATH(fabs)(a); }

static inline const ll_real *row_of(const ll_qp *qp, int row) {
    return qp->coefficients + qp->rows[row].start;
}

static inline ll_real bound_of(const ll_qp *qp, int row, int side) {
    return side > 0 ? qp->ranges[row].upper : qp->ranges[row].lower;
}

static inline ll_real tolerance_of(const ll_qp_range *range, ll_real bound) {
    return TOLERANCE * (1 + magnitude(bound) + magnitude(range->offset));
}

static inline bool is_within(const ll_qp_range *range, ll_real value) {
    return value <= range->upper && value >= range->lower;
}

/* Whether a row has a bound on this side, and not beyond its other bound. */
static bool is_usable(const ll_qp *qp, int row, int side) {
    ll_real bound = bound_of(qp, row, side);
    ll_real overlap = qp->ranges[row].lower - qp->ranges[row].upper;
    return magnitude(bound) < FAR && overlap <= tolerance_of(&qp->ranges[row], bound);
}

static inline ll_real *factor_row(const solver *s, int place) {
    return s->factors + place * (place + 1) / 2;
}

/* b becomes inv(L D) b */
static void solve_forward(const solver *s, ll_real *b) {
    const ll_real *row = s->factors;
    for (int i = 0, count = s->count; i < count; row += ++i) {
        b[i] = -dot(row, b, i, -b[i]);
    }
    row = s->factors;
    for (int i = 0, count = s->count; i < count; row += ++i) {
        b[i] /= row[i];
    }
}

/* b becomes inv(L') b */
static void solve_backward(const solver *s, ll_real *b) {
    const ll_real *row = factor_row(s, s->count);
    for (int i = s->count - 1; i > 0; i--) {
        row -= i + 1;
        subtract(b, b[i], row, i);
    }
}

/* from -= A' weights */
static void subtract_active(const solver *s, ll_real *from, const ll_real *weights) {
    for (int i = 0; i < s->count; i++) {
        int row = s->active[i];
        subtract(from, weights[i], row_of(s->qp, row), s->qp->rows[row].length);
    }
}

/* products = A vector, for a vector that is zero beyond this length. */
static void multiply_active(const solver *s, ll_real *products, const ll_real *vector, int length) {
    const ll_qp_row *rows = s->qp->rows;
    const ll_real *coefficients = s->qp->coefficients;
    for (const int16_t *at = s->active, *end = at + s->count; at != end; at++) {
        const ll_qp_row *row = &rows[*at];
        *products++ = dot(coefficients + row->start, vector, least(length, row->length), 0);
    }
}

/* The squared length of `direction` with its slacks, and of the terms that it is left from. */
static ll_real pivot_of(const solver *s, const ll_qp_row *row, ll_real *terms) {
    ll_real pivot = dot(s->direction, s->direction, s->used, row->softness), sum = row->norm;
    for (int i = 0; i < s->count; i++) {
        const ll_qp_row *other = &s->qp->rows[s->active[i]];
        ll_real square = s->shares[i] * s->shares[i];
        pivot = MULTIPLY_ADD(square, other->softness, pivot);
        sum = MULTIPLY_ADD(square, other->norm, sum);
    }
    *terms = sum;
    return pivot;
}

/* Projects `direction` again, to take out what rounding has left of the active rows. */
static void correct_projection(solver *s) {
    multiply_active(s, s->scratch, s->direction, s->used);
    for (int i = 0; i < s->count; i++) {
        s->scratch[i] -= s->qp->rows[s->active[i]].softness * s->shares[i];
    }
    solve_forward(s, s->scratch);
    subtract(s->new_factors, -1, s->scratch, s->count);
    solve_backward(s, s->scratch);
    subtract(s->shares, -1, s->scratch, s->count);
    subtract_active(s, s->direction, s->scratch);
}

/* Splits a row into A' shares + direction. Gives its pivot, and what rounding alone would give. */
static ll_real project(solver *s, const ll_qp_row *row, ll_real *rounding) {
    const ll_real *coefficients = s->qp->coefficients + row->start;
    s->used = row->length > s->used ? row->length : s->used;
    for (int j = 0; j < s->used; j++) {
        s->direction[j] = j < row->length ? coefficients[j] : 0;
    }
    multiply_active(s, s->shares, coefficients, row->length);
    solve_forward(s, s->shares);
    memcpy(s->new_factors, s->shares, (size_t)s->count * sizeof *s->shares);
    solve_backward(s, s->shares);
    subtract_active(s, s->direction, s->shares);
    ll_real terms, pivot = pivot_of(s, row, &terms);
    ll_real least_share = CANCELLED;
    for (int i = 0; i < MOST_CORRECTIONS && pivot < least_share * terms; i++) {
        correct_projection(s);
        pivot = pivot_of(s, row, &terms);
        least_share = BADLY_CANCELLED;
    }
    *rounding = DEPENDENT * terms;
    return pivot;
}

/* The rows below this place take over its column, by Givens rotations without square roots
 * (Gentleman, 1973), which keep every pivot positive. */
static void leave(solver *s, int place) {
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
static int first_to_leave(const solver *s, int side, ll_real rounding, ll_real *growth) {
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
static ll_qp_status join(solver *s, int row) {
    const ll_qp *qp = s->qp;
    ll_qp_range *range = &qp->ranges[row];
    int side = range->value > range->upper ? 1 : -1;
    ll_real *bound = side > 0 ? &range->upper : &range->lower;
    ll_real excess = magnitude(range->value - *bound), multiplier = 0;
    if (!(excess < FAR && is_usable(qp, row, side))) {
        return range->lower > range->upper ? LL_QP_INFEASIBLE : LL_QP_INACCURATE;
    }
    while (s->iterations > 0) {
        ll_real rounding, pivot = project(s, &qp->rows[row], &rounding);
        bool can_move = qp->rows[row].softness > 0 || pivot > rounding;
        can_move = can_move && s->count < qp->most_active;
        ll_real growth = can_move ? excess / pivot : FAR;
        int leaving = first_to_leave(s, side, can_move ? 0 : rounding, &growth);
        s->iterations--;
        if (leaving == LL_NONE && !can_move) {
            /* The active rows pin this one. If they do so all but at its bound, that gives way. */
            if (multiplier != 0 || excess > LAST_RESORT * tolerance_of(range, *bound)) {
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
static ll_real residuals(solver *s) {
    const ll_qp *qp = s->qp;
    ll_real worst = 0;
    for (int i = 0; i < s->count; i++) {
        int row = s->active[i];
        ll_real bound = bound_of(qp, row, s->sides[row]);
        ll_real slack = qp->rows[row].softness * s->multipliers[i];
        ll_real value = dot(row_of(qp, row), s->x, qp->rows[row].length, qp->ranges[row].offset);
        qp->ranges[row].value = qp->rows[row].softness > 0 ? value : bound;
        s->scratch[i] = value - bound - slack;
        ll_real miss = magnitude(s->scratch[i]) / tolerance_of(&qp->ranges[row], bound + slack);
        if (!(miss < FAR)) {
            return FAR;
        }
        worst = miss > worst ? miss : worst;
    }
    return worst;
}

/* Lets the rows go whose multipliers have the wrong sign, and says whether there were any. */
static bool release(solver *s) {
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
static ll_qp_status settle(solver *s, bool *has_moved) {
    int corrections = 0;
    *has_moved = false;
    for (;;) {
        ll_real worst = residuals(s);
        if (worst <= 1 || corrections == MOST_CORRECTIONS) {
            return worst <= LAST_RESORT ? LL_QP_SOLVED : LL_QP_INACCURATE;
        }
        solve_forward(s, s->scratch);
        solve_backward(s, s->scratch);
        *has_moved = true;
        subtract(s->multipliers, -1, s->scratch, s->count);
        subtract_active(s, s->x, s->scratch);
        corrections = release(s) ? 0 : corrections + 1;
        if (s->iterations == 0) {
            return LL_QP_OUT_OF_ITERATIONS;
        }
    }
}

/* The one of these rows that x is furthest outside, if any. It fills in their values. */
static int most_violated(const solver *s, int first, int end) {
    const ll_real *coefficients = s->qp->coefficients, *x = s->x;
    const ll_qp_row *row = s->qp->rows + first;
    const int16_t *side = s->sides + first;
    ll_qp_range *const ranges = s->qp->ranges;
    const ll_qp_range *worst = NULL;
    const int used = s->used;
    ll_real furthest = -1;
    for (ll_qp_range *range = ranges + first; range != ranges + end; range++, row++) {
        if (*side++) {
            continue;
        }
        ll_real value = dot(coefficients + row->start, x, least(row->length, used), range->offset);
        range->value = value;
        if (is_within(range, value)) {
            continue;
        }
        ll_real bound = value > range->upper ? range->upper : range->lower;
        ll_real excess = magnitude(value - bound);
        /* So written that a row is taken if any of its numbers is not finite. */
        if (!(excess * excess <= furthest * row->norm || excess < tolerance_of(range, bound))) {
            furthest = excess * excess / row->norm;
            worst = range;
        }
    }
    return worst ? (int)(worst - ranges) : LL_NONE;
}

/* Whether x = 0 is within every range. It takes no products, and is the usual case. */
static bool allows_zero(const ll_qp *qp) {
    for (ll_qp_range *range = qp->ranges; range != qp->ranges + qp->row_count; range++) {
        range->value = range->offset;
        if (!is_within(range, range->value)) {
            return false;
        }
    }
    return true;
}

static void clear(solver *s) {
    while (s->count > 0) {
        s->sides[s->active[--s->count]] = 0;
    }
}

/* Starts from the active set of the last solve, but for rows that have lost their bounds. */
static void resume(solver *s) {
    const ll_qp *qp = s->qp;
    for (int i = s->count - 1; i >= 0; i--) {
        int row = s->active[i];
        s->multipliers[i] = 0;
        s->used = qp->rows[row].length > s->used ? qp->rows[row].length : s->used;
        if (!is_usable(qp, row, s->sides[row])) {
            leave(s, i);
        }
    }
}

/* Whether x is still x0 - A' multipliers. Multipliers that were huge on the way can spoil that. */
static bool is_stationary(solver *s) {
    ll_real terms = dot(s->x0, s->x0, s->used, 0);
    for (int i = 0; i < s->count; i++) {
        terms += s->multipliers[i] * s->multipliers[i] * s->qp->rows[s->active[i]].norm;
    }
    for (int j = 0; j < s->used; j++) {
        s->direction[j] = s->x0[j] - s->x[j];
    }
    subtract_active(s, s->direction, s->multipliers);
    return dot(s->direction, s->direction, s->used, 0) <= STATIONARY * STATIONARY * terms;
}

/* Each join leaves some rounding behind. That is settled before any verdict, and before the later
 * rows are looked at. */
static ll_qp_status optimise(solver *s) {
    bool has_moved, is_settled = true;
    resume(s);
    ll_qp_status status = settle(s, &has_moved);
    while (status == LL_QP_SOLVED) {
        int row = most_violated(s, 0, s->qp->leading_rows);
        if (row == LL_NONE && !is_settled) {
            status = settle(s, &has_moved);
            is_settled = true;
            if (has_moved || status != LL_QP_SOLVED) {
                continue;
            }
        }
        if (row == LL_NONE) {
            row = most_violated(s, s->qp->leading_rows, s->qp->row_count);
        }
        if (row == LL_NONE) {
            return s->count ? LL_QP_SOLVED : LL_QP_FREE;
        }
        status = join(s, row);
        bool is_doubtful = status == LL_QP_INFEASIBLE && !is_settled;
        is_settled = false;
        if (is_doubtful && settle(s, &has_moved) == LL_QP_SOLVED && has_moved) {
            status = LL_QP_SOLVED;
            is_settled = true;
        }
    }
    return status;
}

/* From the active set that was found, the way to the optimum is short and leaves little rounding. */
static ll_qp_status optimise_and_check(solver *s) {
    size_t size = (size_t)s->qp->variables * sizeof *s->x;
    memcpy(s->x0, s->x, size);
    for (int attempt = 0; attempt < MOST_CORRECTIONS; attempt++) {
        ll_qp_status status = optimise(s);
        if (status > LL_QP_SOLVED || is_stationary(s)) {
            return status;
        }
        memcpy(s->x, s->x0, size);
    }
    return LL_QP_INACCURATE;
}

ll_qp_status ll_qp_solve(const ll_qp *qp, ll_real *x, int *iterations) {
    solver s;
    s.qp = qp;
    s.x = x;
    s.iterations = *iterations;
    s.count = qp->integers[0];
    s.sides = qp->integers + 1;
    s.active = s.sides + qp->row_count;
    s.x0 = qp->reals;
    s.direction = s.x0 + qp->variables;
    s.multipliers = s.direction + qp->variables;
    s.shares = s.multipliers + qp->most_active;
    s.new_factors = s.shares + qp->most_active;
    s.scratch = s.new_factors + qp->most_active;
    s.factors = s.scratch + qp->most_active;
    s.used = qp->variables;
    while (s.used > 0 && x[s.used - 1] == 0) {
        s.used--;
    }
    ll_qp_status status = s.used == 0 && allows_zero(qp) ? LL_QP_FREE : optimise_and_check(&s);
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
                       const ll_real *upper, ll_real *x) {
    ll_qp_row own_rows[MOST_ROWS];
    ll_qp_range ranges[MOST_ROWS];
    ll_real reals[LL_QP_REALS(LL_FREE_DIRECTIONS, LL_FREE_DIRECTIONS)];
    int16_t integers[LL_QP_INTEGERS(MOST_ROWS, LL_FREE_DIRECTIONS)] = {0};
    for (int i = 0; i < rows; i++) {
        const ll_real *row = M + i * variables;
        const ll_qp_row own_row = {i * variables, variables, dot(row, row, variables, 0), 0};
        const ll_qp_range range = {0, lower[i], upper[i], 0};
        own_rows[i] = own_row;
        ranges[i] = range;
    }
    const ll_qp qp = {variables, rows, rows, variables, M, own_rows, ranges, reals, integers};
    int iterations = 10 * MOST_ROWS;
    memset(x, 0, (size_t)variables * sizeof *x);
    return ll_qp_solve(&qp, x, &iterations) <= LL_QP_SOLVED;
}
#endif

#endif
