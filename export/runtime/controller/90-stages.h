/* Private: the controller's stages. Matrices are stored by rows. */

/* algebra.c */
#define LL_MIN(a, b) ((a) < (b) ? (a) : (b))
#define LL_MAX(a, b) ((a) > (b) ? (a) : (b))
/* Where step t lies in a ring whose step 0 lies at `head`. t must be above -size. */
#define LL_SLOT(head, t, size) ((unsigned)((head) + (t) + (size)) % (unsigned)(size))
/* With one actuator these are constants, which spares the inner loops much of their work. */
#define LL_OWN_INPUTS(actuator) (LL_ACTUATORS == 1 ? LL_INPUTS : (int)ll_actuators[actuator].inputs)
#define LL_INPUT_OF(actuator, k) (LL_INPUTS == 1 ? 0 : (int)ll_links[actuator].inputs[k])
int ll_aged(int t, int elapsed);
ll_real ll_clip(ll_real value, ll_real least, ll_real most);
ll_real ll_inner(const ll_real *a, const ll_real *b, int count);
void ll_accumulate(ll_real *sums, ll_real *carry, const ll_real *increments, int count);
void ll_state_change(const ll_real *x, const ll_real *u, const ll_real *u_steady, ll_real *change);
void ll_predict(ll_real *x, const ll_real *u, const ll_real *u_steady);

/* samples.c */
void ll_samples_init(ll_samples *s);
bool ll_samples_add(ll_samples *s, int sensor, uint32_t step, const ll_real *y);
void ll_samples_advance(ll_samples *s, uint32_t step);
const ll_real *ll_sample(const ll_samples *s, int sensor, int t);

/* history.c */
void ll_history_init(ll_history *h);
void ll_history_hear(ll_history *h, int actuator, int t, const int32_t *ages);
void ll_history_advance(ll_history *h, uint32_t now, int elapsed);
void ll_history_record(ll_history *h, const ll_plan *plan);
const ll_real *ll_history_input(const ll_history *h, int t);
const ll_real *ll_history_known(const ll_history *h, int actuator, int t);
void ll_history_expect(const ll_history *h, int actuator, int first, int count, ll_real *u);
/* For the kinds, which count steps as ll_situation does. */
void ll_history_inputs(const ll_history *h, uint32_t first, int count, ll_real *u);
bool ll_history_is_heard(const ll_history *h, int actuator, uint32_t step);
bool ll_history_arrived(const ll_history *h, int actuator, uint32_t step);
bool ll_history_has_since(const ll_history *h, int actuator, uint32_t step);

#if LL_FILTERS
/* filter.c and varying_gain.c */
void ll_filter_init(ll_filter *f);
void ll_filter_step(ll_filter *f, const ll_samples *samples, const ll_history *h, ll_situation *s);
void ll_covariance_predict(ll_estimate *e);
void ll_varying_update(ll_estimate *e, const ll_real *innovations, const bool *is_measured,
                       ll_real *correction);
#endif

#if LL_SETPOINTS
/* target.c and steady_state.c */
bool ll_target_set(ll_target *target, const ll_real *setpoint);
const ll_real *ll_target_choose(ll_target *target, ll_situation *s);
void ll_steady_state(const ll_real *setpoint, const ll_real *disturbances, ll_real *point);
bool ll_steady_state_holds(const ll_real *setpoint, const ll_real *point);
#endif
void ll_target_step(ll_controller *c, ll_situation *s);
void ll_target_ahead(const ll_situation *s, int ahead, ll_real *point);

/* predictor.c and tube.c */
void ll_predictor_step(const ll_history *h, const ll_decision *last, ll_situation *s);
#if LL_TUBE
void ll_tube_step(ll_tube *tube, const ll_decision *last, ll_situation *s);
#endif

/* linear.c */
#if LL_LAW
void ll_law_init(ll_law *law);
void ll_law_decide(ll_law *law, const ll_samples *samples, const ll_situation *s, ll_decision *d);
#endif
void ll_gain_decide(const ll_situation *s, ll_decision *d);

/* packet.c, trigger.c, threshold.c and medium.c */
void ll_packet_step(ll_controller *c, const ll_situation *s, int actuator);
void ll_packet_fill(const ll_controller *c, int actuator, ll_command *command);
bool ll_trigger_fires(ll_controller *c, int actuator);
ll_real ll_gap_cost(int actuator, const ll_real *weight, const ll_real *planned,
                    const ll_real *without);
void ll_threshold_step(ll_controller *c, int actuator);
void ll_medium_step(ll_controller *c);
