/* Calls the controller with any step numbers and any values. Every command must be well formed. */
#include "lossyloop.h"

#include <math.h>
#include <stdio.h>

static uint64_t seed = 88172645463325252u;
static ll_controller controller;

static uint32_t below(uint32_t end) {
    seed ^= seed << 13;
    seed ^= seed >> 7;
    seed ^= seed << 17;
    return (uint32_t)(seed >> 16) % end;
}

static uint32_t any_offset(void) {
    static const uint32_t far[] = {16000, 16001, INT32_MAX, 0x80000000u, 0u - 16000, 0u - 40};
    uint32_t kind = below(40);
    return kind == 0 ? far[below(6)] : kind == 1 ? below(UINT32_MAX) : below(kind < 5 ? 200 : 3);
}

static ll_real any_value(void) {
    const ll_real odd[] = {(ll_real)NAN, (ll_real)INFINITY, (ll_real)3e38, (ll_real)-3e38};
    return below(400) ? (ll_real)below(2000) / 1000 - 1 : odd[below(4)];
}

static int32_t any_link(uint32_t count) {
    return below(9) ? (int32_t)below(count) : (int32_t)below(9) - 3;
}

static bool is_well_formed(const ll_command *command, uint32_t step) {
    if (command->step != step || command->offsets >= LL_PLAN_LENGTH) return false;
    for (int place = 0; place == 0 || place <= command->offsets; place++) {
        for (int k = 0; k < ll_actuators[command->actuator].inputs; k++) {
            int32_t i = ll_links[command->actuator].inputs[k];
            ll_real value = command->values[place][k];
            if (!(value >= ll_input_lower[i] && value <= ll_input_upper[i])) return false;
        }
    }
    return true;
}

static void bring_news(uint32_t step) {
    ll_measurement m;
    m.step = below(4) ? step : below(2) ? step - any_offset() : step + any_offset();
    m.sensor = any_link(LL_SENSORS);
    m.samples = (int32_t)below(LL_REPEATS + 3) - 1;
    for (int i = 0; i < LL_REPEATS; i++)
        for (int j = 0; j < LL_SENSOR_OUTPUTS; j++) m.y[i][j] = any_value();
    ll_controller_receive(&controller, &m);
    ll_ack ack;
    ack.step = below(4) ? step - any_offset() : step + any_offset();
    ack.actuator = any_link(LL_ACTUATORS);
    for (int i = 0; i < LL_ACK_WINDOW; i++) ack.ages[i] = (int32_t)any_offset();
    ll_controller_ack(&controller, &ack);
#if LL_SETPOINTS
    ll_real setpoint[LL_SETPOINTS];
    for (int i = 0; i < LL_SETPOINTS; i++)
        setpoint[i] = ll_operating_setpoint[i] + 40 * any_value();
    if (!below(20)) ll_controller_set_setpoint(&controller, setpoint);
#endif
}

int main(void) {
    long commands = 0;
    uint32_t step = 0;
    for (int round = 0; round < 4000; round++) {
        if (round % 200 == 0) ll_controller_init(&controller);
        step += below(8) ? 1 : any_offset();
        for (uint32_t news = below(4); news > 0; news--) bring_news(step);
#if LL_ACTS_ON_MEASUREMENT
        if (!below(8)) ll_controller_catch_up(&controller, step);
#endif
        ll_controller_decide(&controller, step);
        for (int32_t actuator = -1; actuator <= LL_ACTUATORS; actuator++) {
            ll_command command;
            if (!ll_controller_command(&controller, actuator, &command)) continue;
            if (!is_well_formed(&command, step)) return 1;
            commands++;
        }
    }
    printf("%ld\n", commands);
    return 0;
}
