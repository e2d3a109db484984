/* The controller
 *
 * Tell it of all that has arrived, and then take a step. Steps may be skipped. One that has been
 * passed is ignored, unless it is over LL_OLDEST_PACKET back, which counts as a reset of the clock.
 * The work of every call is bounded. No call may interrupt another on the same struct.
 *
 * The first estimate and the schedule of setpoints count from the first step, whatever its number.
 */

typedef struct {
    ll_decision decision;        /* the last one */
    ll_real estimate[LL_STATES]; /* of the state at the last step. A pid or linear law has none */
    uint32_t refused_samples;    /* that were too old or not finite */
    uint32_t restarts;           /* after which it began afresh, since its numbers overflowed */

    /* The rest is private. */
    bool has_started;
    uint32_t start, now;
    ll_samples samples;
#if LL_KEEPS_HISTORY
    ll_history history;
#endif
#if LL_KEEPS_HISTORY && LL_ACTS_ON_MEASUREMENT
    ll_ack early_acks[LL_ACTUATORS]; /* of steps that are yet to be caught up on */
    bool has_early_ack[LL_ACTUATORS];
#endif
#if LL_FILTERS
    ll_filter filter;
#endif
#if LL_SETPOINTS
    ll_target target;
#endif
#if LL_TUBE
    ll_tube tube;
#endif
#if LL_LAW
    ll_law law;
#elif LL_PREDICTIVE
    ll_predictive predictive;
#endif
    ll_plan plan;
    ll_real rest[LL_INPUTS];
    ll_sender senders[LL_ACTUATORS];
} ll_controller;

void ll_controller_init(ll_controller *c);

#if LL_SENSORS == 1
/* One sample, or the state if there is no sensor. It may come late, twice or out of order.
 * Any finite value is believed, so leave out one that lies beyond the sensor's range.
 */
void ll_controller_measure(ll_controller *c, uint32_t step, const ll_real *y);
#endif
/* The same for one of several sensors, from 0, with its own outputs. False if it is refused. */
bool ll_controller_measure_from(ll_controller *c, int32_t sensor, uint32_t step, const ll_real *y);
/* Every sample of a packet. */
void ll_controller_receive(ll_controller *c, const ll_measurement *measurement);

void ll_controller_ack(ll_controller *c, const ll_ack *ack);

#if LL_ACTUATORS == 1
/* False: stay silent. Without a sensor, a step with no new state is skipped. */
bool ll_controller_step(ll_controller *c, uint32_t step, ll_command *command);
#endif
/* The same in two parts, for several actuators: decide once, then ask for each one's command. */
void ll_controller_decide(ll_controller *c, uint32_t step);
bool ll_controller_command(const ll_controller *c, int32_t actuator, ll_command *command);

#if LL_ACTS_ON_MEASUREMENT
/* This design takes step k as soon as sample k of sensor LL_TRIGGER arrives. Call this first: it
 * takes the silent steps whose samples did not come, LL_ACK_WINDOW of them at most. If the first
 * sample is of a step under LL_ACK_WINDOW, it takes the count to have started at 0.
 * A firmware that steps by its own clock gets a command after each new sample, but a later one
 * than was simulated.
 */
void ll_controller_catch_up(ll_controller *c, uint32_t step);
#endif

#if LL_SETPOINTS
/* LL_SETPOINTS values, in place of the schedule from the next plan on. False, with no change, if
 * the model has no steady state for them within its bounds and limits.
 */
bool ll_controller_set_setpoint(ll_controller *c, const ll_real *setpoint);
#endif

/* The LL_INPUTS values with which the last plan starts, sent or not. */
const ll_real *ll_controller_planned_input(const ll_controller *c);
/* The steps since a sensor's newest sample, for an alarm. It stops at -LL_LONG_AGO. */
int ll_controller_sample_age(const ll_controller *c, int32_t sensor);
