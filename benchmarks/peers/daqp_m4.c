/* Linked with --wrap=ll_qp_solve, it hands each QP to DAQP too, and prints the instructions of
 * ours, of DAQP from a cold start, and of DAQP from its last active set.
 *
 * DAQP is set up once for each program, in the inputs, whose bounds are then simple ones. Neither
 * solver is charged for working out its bounds, nor DAQP for its checks and refining.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "api.h"
#include "auxiliary.h"
#include "board.h"
#include "daqp_problems.h"
#include "lossyloop.h"
#include "utils.h"

#define PROGRAMS (sizeof ll_programs / sizeof *ll_programs)

typedef struct {
    DAQPProblem problem;
    DAQPWorkspace work;
    float lower[LL_MOST_ROWS], upper[LL_MOST_ROWS], softness[LL_MOST_ROWS];
    int sense[LL_MOST_ROWS];
} peer;

typedef struct {
    unsigned long instructions;
    bool is_solved;
    float first_input;
} outcome;

ll_qp_status __real_ll_qp_solve(const ll_qp *qp, ll_real *x, int *iterations);

static void set_up(peer *p, const ll_qp *qp, int program) {
    for (int i = 0; i < qp->row_count; i++) {
        p->lower[i] = -1;
        p->upper[i] = 1;
        p->softness[i] = qp->rows[i].softness;
        p->sense[i] = p->softness[i] > 0 ? DAQP_SOFT : 0;
    }
    p->problem = (DAQPProblem){.n = qp->variables, .m = qp->row_count, .ms = qp->variables,
                               .H = (float *)hessian, .A = (float *)general_rows[program],
                               .bupper = p->upper, .blower = p->lower, .sense = p->sense};
    bool is_soft = p->softness[qp->row_count - 1] > 0;
    if (setup_daqp(&p->problem, &p->work, NULL) < 0 ||
        (is_soft && !daqp_set_soft_weights(&p->work, p->softness, p->softness, NULL, NULL))) {
        exit(98);
    }
}

static outcome by_daqp(peer *p, const ll_qp *qp, int program, bool warm) {
    if (!p->problem.n) {
        set_up(p, qp, program);
    }
    for (int i = 0; i < qp->row_count; i++) {
        p->lower[i] = fmaxf(qp->ranges[i].lower - qp->ranges[i].offset, -DAQP_INF);
        p->upper[i] = fminf(qp->ranges[i].upper - qp->ranges[i].offset, DAQP_INF);
    }
    daqp_update_d(&p->work, p->upper, p->lower);
    uint32_t clock = board_clock();
    bool is_solved = daqp_ldp(&p->work) > 0;
    if (is_solved) {
        ldp2qp_solution(&p->work);
    }
    outcome found = {board_instructions_since(clock), is_solved, p->work.x[0]};
    found.first_input += qp->ranges[0].offset;
    if (!warm || !is_solved) {
        daqp_deactivate_constraints(&p->work);
    }
    return found;
}

ll_qp_status __wrap_ll_qp_solve(const ll_qp *qp, ll_real *x, int *iterations) {
    static peer peers[PROGRAMS][2];
    int program = qp->rows != ll_qp_rows; /* the hard one, or the soft one */
    outcome cold = by_daqp(&peers[program][0], qp, program, false);
    outcome warm = by_daqp(&peers[program][1], qp, program, true);
    uint32_t clock = board_clock();
    ll_qp_status status = __real_ll_qp_solve(qp, x, iterations);
    unsigned long ours = board_instructions_since(clock);
    printf("binds %d\n", status != LL_QP_FREE);
    printf("qp %d %lu %g", status <= LL_QP_SOLVED, ours, qp->ranges[0].value);
    printf(" %d %lu %g", cold.is_solved, cold.instructions, cold.first_input);
    printf(" %d %lu %g\n", warm.is_solved, warm.instructions, warm.first_input);
    return status;
}
