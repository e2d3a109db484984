/* Solves a QP at the present state, and lets no unchecked policy through.
 *
 * State limits are hard if they can be met, and otherwise the plan crosses them as little as it
 * can. If the solver fails, the policy is LQR within the bounds, or the push that the drift needs.
 */
#include "lossyloop.h"

#if LL_PREDICTIVE

#include <math.h>
#include <string.h>

/* Of a row's unit: nearer than this to a limit is on it. Float needs a share of the limit too. */
#define ON_LIMIT ((ll_real)1e-6)
#define ROUNDING ((ll_real)(LL_DOUBLE ? 0 : 4e-6))
/* Smaller entries of a policy stand for zero, so that it can be silent. */
#define LEAST_ENTRY ((ll_real)(LL_REGULARISED && !LL_DOUBLE ? 2e-5 : 1e-9))

typedef struct {
    const ll_situation *situation;
    const ll_real *orthogonal, *base;
} request;

/* The way that a component must move: -1 or 1, or 0 where it is free. */
static int inward(const request *r, int drift) {
    ll_real at = r->orthogonal ? r->orthogonal[drift] : 0;
    return at == 0 || LL_MATH(fabs)(at) < LL_DRIFT_THRESHOLD ? 0 : at > 0 ? -1 : 1;
}

static void move_rows(ll_planner *p, const ll_program *program, int first, int end,
                      const ll_real *state, const ll_real *target) {
    const ll_program_row *row = ll_program_rows + program->first_row + first;
    for (ll_qp_range *range = p->ranges + first; range < p->ranges + end; range++, row++) {
        ll_real shift = LL_CONSTRAINED ? row->on_target * target[row->target] : 0;
        ll_real offset = 0;
        for (int i = 0; i < LL_STATES; i++) {
            offset += row->on_state[i] * state[i];
        }
        range->offset = offset;
        range->lower = row->lower - shift;
        range->upper = row->upper - shift;
    }
}

static void limit_first_change(ll_planner *p, const ll_situation *s) {
    for (int i = 0; i < LL_INPUTS; i++) {
        ll_qp_range *range = &p->ranges[i];
        ll_real lower = (s->input_before[i] - ll_max_changes[i]) / ll_input_units[i];
        ll_real upper = (s->input_before[i] + ll_max_changes[i]) / ll_input_units[i];
        range->lower = lower > range->lower ? lower : range->lower;
        range->upper = upper < range->upper ? upper : range->upper;
    }
}

static void require_drift(ll_planner *p, const ll_program *program, const request *r) {
    for (int i = 0; i < LL_DRIFTS; i++) {
        const ll_real *row = ll_coefficients + program->drift_rows + i * program->policy_size;
        ll_real from = r->base ? ll_inner(row, r->base, program->policy_size) : 0;
        if (inward(r, i) > 0) {
            p->ranges[program->first_drift + i].lower = from + program->margin;
        } else if (inward(r, i) < 0) {
            p->ranges[program->first_drift + i].upper = from - program->margin;
        }
    }
}

static void ease_capture_points(ll_planner *p, const ll_program *program, const ll_real *state) {
    for (int i = program->first_capture; i < program->rows; i++) {
        const ll_program_row *row = &ll_program_rows[program->first_row + i];
        ll_qp_range *range = &p->ranges[i];
        if (program->softened != LL_NONE) {
            /* One that ends on its limit could never leave it again. */
            range->lower *= range->lower < 0 ? LL_LEEWAY : 1;
            range->upper *= range->upper > 0 ? LL_LEEWAY : 1;
        } else {
            /* Of one that is far outside, require only movement back, to avoid saturation. */
            ll_real now = ll_inner(ll_capture_points[row->target], state, LL_STATES);
            ll_real lower = (now + ll_capture_back_offs[row->target]) * row->on_target;
            ll_real upper = (now - ll_capture_back_offs[row->target]) * row->on_target;
            range->lower = lower < range->lower ? lower : range->lower;
            range->upper = upper > range->upper ? upper : range->upper;
        }
    }
}

static void set_ranges(ll_planner *p, const ll_program *program, const request *r) {
    const ll_situation *s = r->situation;
    ll_real target[LL_STATES + LL_INPUTS], nominal[LL_STATES];
    for (int i = 0; i < LL_STATES; i++) {
        target[i] = s->target_state[i];
        nominal[i] = s->state[i] - s->tube_error[i];
    }
    for (int i = 0; i < LL_INPUTS; i++) {
        target[LL_STATES + i] = s->target_input[i];
    }
    move_rows(p, program, 0, program->first_limit, s->state, target);
    if (LL_LIMITS_RATE) {
        limit_first_change(p, s);
    }
    require_drift(p, program, r);
    if (LL_KEEPS_LIMITS) {
        move_rows(p, program, program->first_limit, program->rows, nominal, target);
        ease_capture_points(p, program, s->state);
    }
}

/* x becomes the optimum without constraints. */
static void set_start(ll_planner *p, const ll_program *program, const ll_situation *s) {
    size_t size = (size_t)program->variables * sizeof *p->x;
    if (program->start == LL_NONE) {
        memset(p->x, 0, size);
    } else {
        memcpy(p->x, ll_coefficients + program->start, size);
    }
#if LL_PREVIEW_ROWS
    const ll_real *effects = ll_coefficients + program->preview;
    for (int step = 0; s->looks_ahead && step < LL_PREVIEW_ROWS; step++) {
        ll_real ahead[LL_STATES + LL_INPUTS];
        ll_target_ahead(s, step, ahead);
        for (int i = 0; i < LL_STATES + LL_INPUTS; i++, effects += program->variables) {
            for (int j = 0; ahead[i] != 0 && j < program->variables; j++) {
                p->x[j] += ahead[i] * effects[j];
            }
        }
    }
#else
    (void)s;
#endif
}

static ll_qp_status solve(ll_planner *p, int number, const request *r, int *iterations) {
    const ll_program *program = &ll_programs[number];
    ll_qp qp;
    qp.variables = program->variables;
    qp.row_count = program->rows;
    /* Soft limits can drag the inputs far off, so it does not pay to settle those first. */
    qp.leading_rows = program->softened == LL_NONE ? program->rows : program->first_limit;
    qp.most_active = LL_MOST_ACTIVE;
    qp.coefficients = ll_coefficients;
    qp.rows = ll_qp_rows + program->first_row;
    qp.ranges = p->ranges;
    qp.reals = p->reals;
    qp.integers = p->integers;
    if (p->program != number) {
        memset(p->integers, 0, sizeof p->integers);
        p->program = number;
    }
    bool is_warm = p->integers[0] > 0;
    set_ranges(p, program, r);
    set_start(p, program, r->situation);
    ll_qp_status status = ll_qp_solve(&qp, p->x, iterations);
    bool is_suspect = status == LL_QP_INACCURATE ||
                      (status == LL_QP_INFEASIBLE && program->softened == LL_NONE);
    if (is_suspect && is_warm) { /* its factors may have gathered rounding errors */
        set_start(p, program, r->situation);
        status = ll_qp_solve(&qp, p->x, iterations);
    }
    return status;
}

static void read_policy(ll_planner *p, const ll_program *program, bool is_free) {
    for (int i = 0; i < program->policy_size; i++) {
        ll_real value = p->ranges[i].value;
        if (LL_REGULARISED || !LL_CONSTRAINED) {
            bool is_exact = is_free && !LL_REGULARISED;
            ll_real least = is_exact ? ll_least_entries[i] : LEAST_ENTRY;
            value = LL_MATH(fabs)(value) < least ? 0 : value;
        }
        p->policy[i] = value;
    }
}

/* Says whether the policy reaches a hard limit, and whether it crosses one. */
static void judge_limits(ll_planner *p, const ll_program *program, const request *r,
                         ll_decision *decision) {
    bool is_soft = &ll_programs[p->program] != program;
    if (is_soft) {
        set_ranges(p, program, r);
    }
    for (int i = program->first_limit; i < program->rows && !decision->softened; i++) {
        const ll_qp_row *row = &ll_qp_rows[program->first_row + i];
        const ll_qp_range *range = &p->ranges[i];
        ll_real value = range->value;
        if (is_soft) {
            value = range->offset + ll_inner(ll_coefficients + row->start, p->x, row->length);
        }
        ll_real near = ON_LIMIT + ROUNDING * LL_MATH(fabs)(value);
        if (value > range->upper - near || value < range->lower + near) {
            decision->departs = true;
            bool crosses = value > range->upper + near || value < range->lower - near;
            decision->softened = is_soft && crosses;
        }
        if (decision->departs && !is_soft) {
            return;
        }
    }
}

/* The offsets are the inputs of LQR, each cut to the bounds. */
static void follow_lqr(ll_planner *p, const ll_program *program, const ll_situation *s) {
    ll_real state[LL_STATES], next[LL_STATES], inputs[LL_INPUTS];
    ll_real *offset = p->policy;
    memcpy(state, s->state, sizeof state);
    for (int step = 0; step < program->horizon; step++) {
        for (int i = 0; i < LL_INPUTS; i++) {
            const ll_real *gain = ll_stage_gains[program->horizon - 1 - step][i];
            ll_real wanted = -ll_inner(gain, state, LL_STATES);
            ll_real lower = ll_input_bounds[0][i] - s->target_input[i];
            ll_real upper = ll_input_bounds[1][i] - s->target_input[i];
            inputs[i] = ll_clip(ll_are_finite(&wanted, 1) ? wanted : 0, lower, upper);
            *offset = inputs[i] / ll_input_units[i];
            offset += ll_policy_row_sizes[step];
        }
        for (int i = 0; i < LL_STATES; i++) {
            next[i] = ll_inner(ll_plan_A[i], state, LL_STATES);
            next[i] += ll_inner(ll_plan_B[i], inputs, LL_INPUTS);
        }
        memcpy(state, next, sizeof state);
    }
}

static void fall_back(ll_planner *p, const ll_program *program, const request *r) {
    bool must_drift = false;
    memset(p->policy, 0, sizeof p->policy);
    for (int i = 0; i < LL_DRIFTS; i++) {
        const ll_real *backup = ll_coefficients + program->backups + i * program->policy_size;
        must_drift |= inward(r, i) != 0;
        for (int j = 0; j < program->policy_size; j++) {
            p->policy[j] += (ll_real)inward(r, i) * backup[j];
        }
    }
    if (!must_drift) {
        follow_lqr(p, program, r->situation);
        return;
    }
    for (int j = 0; r->base && j < program->policy_size; j++) {
        p->policy[j] += r->base[j];
    }
}

bool ll_solve(ll_planner *planner, int number, const ll_situation *situation,
             const ll_real *orthogonal, const ll_real *base, ll_decision *decision) {
    const request r = {situation, orthogonal, base};
    const ll_program *program = &ll_programs[number];
    int iterations = LL_MOST_ITERATIONS;
    ll_qp_status status = solve(planner, number, &r, &iterations);
    if (LL_KEEPS_LIMITS && status > LL_QP_SOLVED && iterations > 0) {
        status = solve(planner, program->softened, &r, &iterations);
    }
    decision->solved = true;
    decision->iterations = LL_MOST_ITERATIONS - iterations;
    decision->fell_back = status > LL_QP_SOLVED;
    decision->softened = LL_KEEPS_LIMITS && decision->fell_back;
    decision->departs = situation->looks_ahead || decision->softened;
    if (decision->fell_back) {
        fall_back(planner, program, &r);
        return true;
    }
    bool is_free = status == LL_QP_FREE && planner->program == number;
    read_policy(planner, program, is_free);
    if (LL_KEEPS_LIMITS && !is_free) {
        judge_limits(planner, program, &r, decision);
    }
    return !is_free;
}

ll_real ll_in_plant_units(ll_real share, int input) {
    /* Under other constraints than the paper's, the chain applies the bounds. */
    return (LL_CONSTRAINED ? share : ll_clip(share, -1, 1)) * ll_input_units[input];
}

#if LL_DRIFTS
void ll_orthogonal_part(const ll_real *state, ll_real *orthogonal) {
    for (int i = 0; i < LL_DRIFTS; i++) {
        orthogonal[i] = ll_inner(ll_projection[i], state, LL_STATES);
    }
}

bool ll_is_outside(const ll_real *orthogonal) {
    return ll_inner(orthogonal, orthogonal, LL_DRIFTS) > LL_GUARD_RADIUS * LL_GUARD_RADIUS;
}
#endif

bool ll_interval_begins(ll_interval *interval, uint32_t step) {
    if (step - interval->start < interval->length) {
        return false;
    }
    interval->start = step;
    interval->length = LL_INTERVAL - step % LL_INTERVAL;
    return true;
}

void ll_predictive_init(ll_predictive *kind) { memset(kind, 0, sizeof *kind); }

#endif
