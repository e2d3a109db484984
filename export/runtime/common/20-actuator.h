/* The actuator
 *
 * It stores values and applies them, and keeps its limits whatever it is sent. `u` has the inputs
 * of this actuator alone. No call may interrupt another on the same struct.
 */

typedef struct {
    int32_t inputs;
    int32_t usable_lag;   /* a command that is more steps late is dropped */
    bool holds;           /* with no value for a step, repeat the last input */
    bool applies_expired; /* a plan that ran out on its way gives its last value */
    bool refuses_rest;    /* the design sends none, so no later command would undo a false one */
    ll_real lowest[LL_ACTUATOR_INPUTS], highest[LL_ACTUATOR_INPUTS];
    ll_real stride[LL_ACTUATOR_INPUTS];     /* the largest change in a step */
    ll_real resolution[LL_ACTUATOR_INPUTS]; /* or 0. The three above are multiples of it */
    ll_real rest[LL_ACTUATOR_INPUTS];       /* applied until a command comes */
} ll_actuator_rules;

/* Ages are in steps before `step`, and times in steps after its start. */
typedef struct {
    ll_actuator_rules rules;
    int32_t number;
    uint32_t step;  /* the one that a command now counts for */
    bool is_timed;  /* false until the first step tells the time */
    bool has_begun; /* whether the input of `step` has been given */

    ll_real plan[LL_PLAN_LENGTH][LL_ACTUATOR_INPUTS];
    ll_real idle[LL_ACTUATOR_INPUTS]; /* for the steps after it */
    int32_t plan_age, last_place;     /* of its first value, and of its last */
    int32_t command_age;              /* of the newest command that was taken, or LL_NONE */
    bool took_command;                /* in this step */
    bool plays_expired;               /* the last value stands for this step too */
    ll_real expires_at, next_expires_at; /* until when it does so, in this step and the next */

    ll_command early; /* which waits for its step */
    bool has_early;

    int32_t ages[LL_ACK_WINDOW]; /* for the ACK */
    bool took_after_ack;         /* the newest command counts for the next step's */

    ll_real input[LL_ACTUATOR_INPUTS], changed_at;
    ll_real before_change[LL_ACTUATOR_INPUTS], before_step[LL_ACTUATOR_INPUTS];
} ll_actuator;

/* Where the input comes from. A firmware can raise an alarm when it has long been idle. */
typedef enum { LL_FROM_PACKET, LL_FROM_BUFFER, LL_FROM_HOLD, LL_FROM_REST } ll_source;

void ll_actuator_init(ll_actuator *a);
/* One of several, from 0. False if there is no such actuator. */
bool ll_actuator_init_as(ll_actuator *a, int32_t number);
/* With rules that are known only at run time. */
void ll_actuator_init_with(ll_actuator *a, const ll_actuator_rules *rules);

/* For the next step. It ignores a command that is stale, malformed or another actuator's. */
void ll_actuator_receive(ll_actuator *a, const ll_command *command);
/* Call it as each step begins. `ack` may be NULL. */
void ll_actuator_step(ll_actuator *a, uint32_t step, ll_real *u, ll_ack *ack);
ll_source ll_actuator_source(const ll_actuator *a);

/* Under exact timing (LL_EXACT_TIMING) a step begins LL_PHASE of a step after its sample, and the
 * input also changes within it. `time` runs from 0 to 1 in the step. True means a new `u`.
 */

/* In place of ll_actuator_receive: the command acts at once. */
bool ll_actuator_receive_at(ll_actuator *a, const ll_command *command, ll_real time, ll_real *u);
/* An expired command is applied for one period. Call this at a->expires_at, if that is above 0. */
bool ll_actuator_update(ll_actuator *a, ll_real time, ll_real *u);
/* Send it at mid-step, or as soon as the step's own command has come. */
void ll_actuator_ack(const ll_actuator *a, ll_ack *ack);

/* Whether a command of that step, `time` into a->step, is new and not too late. */
bool ll_actuator_can_use(const ll_actuator *a, uint32_t step, ll_real time);
/* The value of input i that is nearest to `wanted`, of those that may follow `in_force`. */
ll_real ll_limit(const ll_actuator_rules *rules, int32_t i, ll_real in_force, ll_real wanted);
