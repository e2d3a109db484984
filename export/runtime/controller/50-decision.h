/* What the controller's stages hand on to each other. A firmware needs only ll_decision. */

typedef struct ll_history ll_history;

/* One step. Each stage reads what those before it have filled in. */
typedef struct {
    uint32_t now;  /* counted from the loop's start */
    uint32_t step; /* at which the plan starts */
    int elapsed;   /* since the last decision: 1, unless steps were skipped */

    /* These two count from the operating point. */
    ll_real estimate[LL_STATES + LL_DISTURBANCES];
    ll_real target_offset[LL_STATES];

    ll_real target_state[LL_STATES], target_input[LL_INPUTS];
    bool looks_ahead; /* whether the target moves within the horizon: see ll_target_ahead */
    uint32_t target_step;
    int32_t target_row;

    /* These count from the target. */
    ll_real state[LL_STATES]; /* at `step` */
    ll_real tube_error[LL_STATES];
    ll_real input_before[LL_INPUTS]; /* the one in force as the plan starts */

#if LL_EARLY_START
    ll_real early_inputs[LL_LEAD][LL_INPUTS]; /* for a packet that is in before `step` */
#endif
} ll_situation;

/* What a kind gives. */
typedef struct {
    ll_real plan[LL_KIND_PLAN_LENGTH * LL_INPUTS]; /* less the target's input */
    int length;                                    /* in steps */
    int offset_count[LL_ACTUATORS];   /* of values after the first. LL_NONE keeps the stored ones */
    bool worth_sending[LL_ACTUATORS]; /* if the kind knows better than the trigger */
    bool departs;                     /* a limit or a coming setpoint shapes the plan */
    bool urgent;                      /* no threshold may hold it back */
    bool solved;                      /* a QP was solved in this step */
    bool fell_back;                   /* its solver gave up, and the plan is the fallback */
    bool softened;                    /* the plan could not keep the state limits */
    int iterations;
} ll_decision;
