/* Packing, for CAN, serial or UDP. README.md has the layout. The link must check for corruption. */

/* The most that each takes. A count takes up to 3 bytes. */
#define LL_COMMAND_BYTES (7 + (LL_PLAN_LENGTH + 1) * LL_ACTUATOR_INPUTS * (4 + 4 * LL_DOUBLE))
#define LL_ACK_BYTES (8 + 3 * LL_ACK_WINDOW)
#define LL_MEASUREMENT_BYTES (7 + LL_REPEATS * LL_SENSOR_OUTPUTS * (4 + 4 * LL_DOUBLE))

/* Each gives the size, or 0 if the message is malformed or does not fit in `room`. */
size_t ll_pack_command(const ll_command *command, uint8_t *bytes, size_t room);
size_t ll_pack_ack(const ll_ack *ack, uint8_t *bytes, size_t room);
size_t ll_pack_measurement(const ll_measurement *measurement, uint8_t *bytes, size_t room);

/* `now` is the receiver's step. Each refuses bytes that are short, of another type or not finite,
 * and those over LL_OLDEST_PACKET steps before `now` or over LL_ACK_WINDOW after it. The message
 * is then undefined. Padding after the message, as CAN FD adds, is ignored.
 */
bool ll_unpack_command(ll_command *command, const uint8_t *bytes, size_t size, uint32_t now);
bool ll_unpack_ack(ll_ack *ack, const uint8_t *bytes, size_t size, uint32_t now);
bool ll_unpack_measurement(ll_measurement *measurement, const uint8_t *bytes, size_t size,
                           uint32_t now);

/* At a sensor: start one measurement, and add each sample to it before it is packed. */
void ll_measurement_init(ll_measurement *measurement, int32_t sensor);
void ll_measurement_add(ll_measurement *measurement, uint32_t step, const ll_real *y);
