/* Quadratic programs (QPs), as the distance from a point x0 to a polyhedron:
 *
 *     minimise    |x - x0|^2 + the sum of s_i^2 / softness_i
 *     subject to  lower_i <= offset_i + row_i . x - s_i <= upper_i
 *
 * A row whose softness is zero is hard: its slack s_i is zero.
 */

/* It is stored without its trailing zeros, which are many: no step depends on a later input. */
typedef struct {
    int32_t start, length; /* among the coefficients */
    ll_real norm;          /* row . row + softness */
    ll_real softness;
} ll_qp_row;

typedef struct {
    ll_real offset, lower, upper; /* a bound may be infinite. The solver may ease one by rounding */
    ll_real value;                /* offset + row . x, from the solver */
} ll_qp_range;

typedef struct {
    int variables, row_count;
    int leading_rows; /* the others are looked at only when these hold */
    int most_active; /* the variables and the soft rows together always suffice */
    const ll_real *coefficients;
    const ll_qp_row *rows;
    ll_qp_range *ranges;
    /* Workspaces of the sizes below. They keep the active set for the next solve, whose ranges may
     * differ. Set the integers to zero at first, and before other rows. */
    ll_real *reals;
    int16_t *integers;
} ll_qp;

#define LL_QP_REALS(variables, active) (2 * (variables) + (active) * ((active) + 9) / 2)
#define LL_QP_INTEGERS(rows, active) (1 + (rows) + (active))

typedef enum {
    LL_QP_FREE, /* x0 is the optimum */
    LL_QP_SOLVED,
    LL_QP_INFEASIBLE,
    LL_QP_OUT_OF_ITERATIONS,
    LL_QP_INACCURATE /* rounding, or a number that is not finite, hides the optimum */
} ll_qp_status;

/* Takes x from x0 to the optimum. Each change of the active set uses up one of `iterations`. */
ll_qp_status ll_qp_solve(const ll_qp *qp, ll_real *x, int *iterations);

#if LL_FREE_DIRECTIONS
/* The shortest x with lower <= M x <= upper, for at most LL_FREE_DIRECTIONS variables and
 * LL_STATES + LL_INPUTS rows. False if none was found. */
bool ll_least_distance(const ll_real *M, int rows, int variables, const ll_real *lower,
                       const ll_real *upper, ll_real *x);
#endif
