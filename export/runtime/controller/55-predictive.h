#if LL_PREDICTIVE
/* The kinds that solve a QP. A policy is in units of ll_input_units, as deviations from the target.
 */

/* Changes of the active set in one step, after which the planner falls back. Define it lower to
 * bound the time of a step more tightly, for all of these sources alike. */
#ifndef LL_MOST_ITERATIONS
#define LL_MOST_ITERATIONS (10 * LL_MOST_ACTIVE + 10)
#endif

/* What moves a row of the QP: lower <= on_state . state + on_target * target + row . x <= upper */
typedef struct {
    ll_real on_state[LL_STATES];
    ll_real lower, upper;
    int32_t target; /* the place in the target's state and then input */
    ll_real on_target;
} ll_program_row;

/* One QP. Its rows are the policy's variables, what else bounds the inputs, the drift, the state
 * limits, and their capture points. Tables of numbers are places in ll_coefficients. */
typedef struct {
    int32_t horizon, policy_size, variables;
    int32_t first_row; /* in ll_qp_rows and ll_program_rows */
    int32_t first_drift, first_limit, first_capture, rows;
    int32_t softened;   /* the program with soft limits, or LL_NONE */
    int32_t start;      /* [variables]: x0, or LL_NONE for zero */
    int32_t preview;    /* [LL_PREVIEW_ROWS][state, input][variables]: how the targets move x0 */
    int32_t drift_rows; /* [LL_DRIFTS][policy_size] */
    int32_t backups;    /* [LL_DRIFTS][policy_size]: a policy that gives each drift */
    ll_real margin;     /* the drift that is required */
} ll_program;

typedef struct {
    ll_real policy[LL_POLICY_SIZE];
    int32_t program; /* whose active set the workspaces hold */
    ll_real x[LL_MOST_VARIABLES];
    ll_qp_range ranges[LL_MOST_ROWS];
    ll_real reals[LL_QP_REALS(LL_MOST_VARIABLES, LL_MOST_ACTIVE)];
    int16_t integers[LL_QP_INTEGERS(LL_MOST_ROWS, LL_MOST_ACTIVE)];
} ll_planner;

/* Intervals end on multiples of LL_INTERVAL, even one that is joined late. */
typedef struct {
    uint32_t start, length;
} ll_interval;

typedef struct {
    ll_planner planner;
#if LL_GUARDED
    ll_interval interval;
    int32_t guarded_steps; /* of the plan, which is in the planner. 0 if there is none */
#endif
#if LL_STREAMING
    ll_interval interval;
    bool is_idle;       /* the policy is zero, and need not be played */
    bool feeds_back;    /* the noise, which it does not far from the origin */
    int32_t first_open; /* the first step of the interval whose signals may still change */
    bool has_state[LL_INTERVAL];
    ll_real states[LL_INTERVAL][LL_STATES];
    ll_real signals[LL_INTERVAL][LL_ACTUATORS + LL_STATES]; /* each link's nu, and then e(w) */
#endif
} ll_predictive;

void ll_predictive_init(ll_predictive *kind);
void ll_predictive_decide(ll_predictive *kind, const ll_situation *situation,
                          const ll_history *history, ll_decision *decision);

/* Leaves an admissible policy in the planner, says in the decision how it was found, and gives
 * whether any constraint was in the way. The drift is inward from `orthogonal`, and is measured
 * from that of the policy `base`. Either may be NULL. */
bool ll_solve(ll_planner *planner, int program, const ll_situation *situation,
             const ll_real *orthogonal, const ll_real *base, ll_decision *decision);
ll_real ll_in_plant_units(ll_real share, int input);
#if LL_DRIFTS
/* The part of a state whose modes neither grow nor decay, and whether it is beyond the radius. */
void ll_orthogonal_part(const ll_real *state, ll_real *orthogonal);
bool ll_is_outside(const ll_real *orthogonal);
#endif
/* Whether this step begins a new interval, which is then set. */
bool ll_interval_begins(ll_interval *interval, uint32_t step);
#endif
