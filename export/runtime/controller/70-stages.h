/* The constants and the states of the controller's stages
 *
 * A time of type int counts from the step last decided: 0 is that step, and -1 the one before.
 * Such times stop at LL_LONG_AGO, so nothing old comes round again when the step count wraps.
 */

#define LL_LONG_AGO (-16000)
#define LL_SAMPLE_RING (LL_LOOK_BACK + 2)
#define LL_ESTIMATE_RING (LL_LOOK_BACK + 1)
#define LL_INPUT_RING (LL_LOOK_BACK + 3 + LL_LEAD)

/* What the controller knows of an actuator's link. */
typedef struct {
    int32_t inputs[LL_ACTUATOR_INPUTS]; /* where its own lie among the plant's */
    bool has_limiter, has_rest, on_arrival;
    int32_t patience; /* a packet that no ACK has told of for longer is taken to be lost */
    int32_t shortest_lag, longest_lag;
    ll_real not_arrived[LL_LONGEST_LAG + 1]; /* the chance that a packet is not in, by its age */
} ll_link;

/* A row for each step from that of sending on, and then the input for all later steps. */
typedef struct {
    ll_real values[LL_PLAN_LENGTH + 1][LL_INPUTS];
    int16_t last_place[LL_ACTUATORS]; /* of the last value that its packet holds */
    bool is_sent[LL_ACTUATORS];
} ll_plan;

typedef struct {
    uint32_t step; /* as the firmware counts */
    bool is_timed; /* false until the first step tells the time */
    int head;
    ll_real y[LL_SAMPLE_RING][LL_OUTPUTS]; /* from the operating point */
    uint32_t taken_at[LL_SAMPLE_RING][LL_SENSORS];
    bool is_filled[LL_SAMPLE_RING][LL_SENSORS];
    int oldest_news; /* the first step with a sample that the filter has not seen */

    /* Each sensor's newest sample that is due. */
    ll_real newest[LL_OUTPUTS];
    int newest_at[LL_SENSORS];
    bool is_new[LL_SENSORS]; /* in this step */

    /* One from far ahead, until the next step shows whether steps were skipped. */
    ll_real waiting[LL_OUTPUTS];
    uint32_t waiting_for[LL_SENSORS];
    bool is_waiting[LL_SENSORS];
} ll_samples;

struct ll_history {
    uint32_t now;
    int plan_head, input_head;
    ll_plan plans[LL_PLAN_RING];
    ll_real inputs[LL_INPUT_RING][LL_INPUTS];   /* certain through `heard`, and expected after */
    bool was_prompt[LL_INPUT_RING][LL_ACTUATORS]; /* a step's own packet was taken in it */
    int heard[LL_ACTUATORS];
    int origin[LL_ACTUATORS]; /* the step in which the newest packet known to be in was sent */
    ll_real in_force[LL_PLAN_LENGTH + 1][LL_INPUTS]; /* the values of those packets */
};

#if LL_FILTERS
typedef struct {
    ll_real x[LL_STATES + LL_DISTURBANCES];
    ll_real carry[LL_STATES + LL_DISTURBANCES]; /* what rounding has kept out of x so far */
#if LL_UNCERTAIN
    ll_real covariance[LL_UNCERTAIN][LL_UNCERTAIN];
#endif
} ll_estimate;

typedef struct {
    int head;
    ll_estimate estimates[LL_ESTIMATE_RING];
    ll_real prior[LL_STATES + LL_DISTURBANCES]; /* the prediction for `first` */
    int first;
    int stale; /* the estimates from this step on must be made again */
} ll_filter;
#endif

#if LL_SETPOINTS
typedef struct {
    ll_real point[LL_STATES + LL_INPUTS]; /* x and u, from the operating point */
    bool is_chosen;
    uint32_t chosen_at;
    int32_t row; /* of the schedule */
    bool is_set; /* whether the firmware has put a setpoint in its place */
    ll_real setpoint[LL_SETPOINTS], set_point[LL_STATES + LL_INPUTS];
} ll_target;
#endif

#if LL_TUBE
typedef struct {
    ll_real error[LL_STATES];
    ll_real state[LL_STATES], target_offset[LL_STATES]; /* of the last decision */
    bool has_decided;
} ll_tube;
#endif

#if LL_LAW
/* Each array has a spare entry, since a gain has no memory and C has no empty arrays. */
typedef struct {
    ll_real memory[LL_LAW_STATES + 1];
    ll_real carry[LL_LAW_STATES + 1]; /* what rounding has kept out of it so far */
    ll_real setpoints[LL_OUTPUTS];    /* of the last step */
    bool was_measured[LL_SENSORS];
    ll_real in_force[LL_INPUTS]; /* out of the limiters, if every command arrives */
} ll_law;
#endif

/* The triggers of one actuator. */
typedef struct {
    int offsets;     /* of this step's packet */
    bool has_change; /* a change of plan is not yet known to be in */
    int changed_at;
    ll_real level; /* the logarithm of the threshold over the first one */
    int steps;     /* for which that has adapted, while they still count */
} ll_sender;
