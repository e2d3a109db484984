/* Messages
 *
 * Both ends count the same steps, from any start. The count may wrap round.
 */

#if LL_DOUBLE
typedef double ll_real;
#define LL_MATH(name) name /* of math.h, for ll_real: LL_MATH(sqrt)(x) */
#else
typedef float ll_real;
#define LL_MATH(name) name##f
#endif

#define LL_ACK_WINDOW 32
#define LL_NONE (-1)

/* For one actuator, on its own inputs. */
typedef struct {
    uint32_t step;    /* in which it was sent, and for which values[0] is */
    int32_t actuator; /* from 0 */
    int32_t offsets;  /* how many values follow the first. LL_NONE keeps the stored ones */
    /* Two flags. They are not bool, so that any bytes make a valid struct. */
    uint8_t has_rest;
    uint8_t on_arrival; /* values[0] is for whichever step it arrives in */
    ll_real values[LL_PLAN_LENGTH][LL_ACTUATOR_INPUTS];
    ll_real rest[LL_ACTUATOR_INPUTS]; /* to apply once the values have run out */
} ll_command;

typedef struct {
    uint32_t step;
    int32_t actuator;
    int32_t ages[LL_ACK_WINDOW]; /* of the newest command taken in step - i, or LL_NONE */
} ll_ack;

/* A sensor's last samples, so that one packet makes up for lost ones. */
typedef struct {
    uint32_t step; /* of y[0] */
    int32_t sensor;
    int32_t samples;
    ll_real y[LL_REPEATS][LL_SENSOR_OUTPUTS]; /* the newest first, a period apart */
} ll_measurement;

/* A sensor samples in the steps phase, phase + period and so on. The exact state is one sensor. */
typedef struct {
    int32_t outputs, period, phase, repeats;
} ll_sensor_rules;

/* Whether all are finite. It reads their bits, and so holds under -ffast-math too. */
bool ll_are_finite(const ll_real *values, int32_t count);

/* How many steps `later` is after `earlier`. Negative if it is before. */
int32_t ll_steps_between(uint32_t earlier, uint32_t later);
