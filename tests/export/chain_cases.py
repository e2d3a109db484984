"""Loops that between them use every stage of the controller, each with loss and most with delay."""

from support import loop_of

# A motor that turns a load on a soft shaft, in SI units: angle, speed, current.
MOTOR = {
    "format": 3,
    "plant": {
        "continuous": True,
        "dt": 0.01,
        "A": [[0, 1, 0], [4, -0.5, 60], [0, -2, -80]],
        "B": [0, 0, 40],
        "x0": [0.3, 0, 0],
        "u_max": 6,
    },
    "noise": {"intensity": [0, 0.05, 0.1]},
    "channel": {"delivery": 0.8},
    "controller": {"kind": "lqr", "Q": [100, 0.1, 0], "R": 0.1},
}
# Two heaters and two temperatures, about an operating point.
OVEN = {
    "format": 3,
    "plant": {
        "continuous": True,
        "dt": 2,
        "A": [[-0.02, 0.01], [0.015, -0.03]],
        "B": [[0.02, 0.004], [0.002, 0.03]],
        "x_op": [420, 390],
        "u_op": [40, 30],
        "u_min": [0, 5],
        "u_max": [100, 60],
    },
    "noise": {"intensity": 0.002},
    "channel": {"delivery": 0.8},
    "controller": {"kind": "lqr", "Q": 1, "R": 0.02},
}
# A mass on a spring with no damping, which bounded inputs can hold.
SPRING = {
    "format": 3,
    "plant": {
        "continuous": True,
        "dt": 0.4,
        "A": [[0, 1], [-2, 0]],
        "B": [0, 1],
        "x0": [6, 0],
        "u_max": 1,
    },
    "noise": {"intensity": [0, 0.2]},
    "channel": {"delivery": 0.7},
    "controller": {"horizon": 4, "R": 0.3},
}

DELAY = {"channel__delay": 0.027, "channel__jitter": 0.016, "channel__ack_delivery": 0.6}
WHOLE_STEPS = {"actuator__timing": "ideal"}
ENCODER = {"sensor__C": [[1, 0, 0]], "sensor__covariance": 1e-6}
LATE_ENCODER = ENCODER | {"sensor__channel": {"delivery": 0.7, "delay": 0.014, "jitter": 0.012}}
DROPS_LATE = {"actuator__late": "drop", "controller__lead": 2}
HOLD = {"actuator__idle": "hold"}
LIMITER = {"actuator__rate_max": 150, "actuator__resolution": 0.047}
TURNS = {
    "reference__track": [[1, 0, 0]],
    "reference__time": "steps",
    "reference__setpoint": [[0, 0], [60, 1.5], [130, -1], [900, 0.4]],
}
LOAD = {"reference__offset_free": True, "noise__mean": [0, 0.02, 0]}
PID = {"controller": {"kind": "pid", "kp": 4, "ki": 5, "kd": 0.3}}
GAIN = {"controller": {"kind": "linear", "K": [[1.5, 0.25, 0.1]]}}
PPC = {"controller__kind": "ppc", "controller__horizon": 8}
MPC = {"controller__kind": "mpc", "controller__horizon": 6, "controller__interval": 3}
SPEED_LIMIT = {"plant__x_max": [float("inf"), 5, float("inf")]}
TWO_SENSORS = {
    "sensors__camera": {
        "C": [[1, 0, 0]],
        "covariance": 1e-5,
        "period": 0.05,
        "phase": 0.02,
        "channel": {"delivery": 0.8, "delay": 0.03, "jitter": 0.02},
    },
    "sensors__drive": {
        "C": [[0, 1, 0], [0, 0, 1]],
        "covariance": [[1e-3, 4e-4], [4e-4, 2e-3]],
        "channel": {"delivery": 0.7},
    },
}

OVEN_DELAY = {"channel__delay": 3.1, "channel__jitter": 2.2, "channel__ack_delivery": 0.7}
RECIPE = {
    "reference__time": "steps",
    "reference__setpoint": [[0, 420, 390], [50, 450, 420], [140, 410, 385]],
}
# One temperature leaves a heater to spare, and the cheapest split would pass the second's bound.
SPARE_INPUT = {
    "reference__track": [[0, 1]],
    "reference__time": "steps",
    "reference__setpoint": [[0, 390], [50, 440], [140, 352]],
}
OVEN_LOAD = {"reference__offset_free": True, "noise__mean": [-0.1, -0.2]}
TWO_HEATERS = {
    "actuators__floor": {"inputs": [2], "idle": "hold", "rate_max": 4},
    "actuators__roof": {"inputs": [1], "channel": {"delivery": 0.6, "ack_delivery": 0.7}},
}
OVEN_PI = {"controller": {"kind": "pid", "kp": [3, 2], "ki": [0.1, 0.08], "feedforward": False}}
LEAD_LAG = {
    "controller": {"kind": "linear"},
    "controller__model": {"num": [0.2, 3], "den": [0.01, 1], "continuous": True},
}
SPRING_DELAY = {"channel__delay": 0.5, "channel__jitter": 0.3, "channel__ack_delivery": 0.8}
GUARDED = {"controller__kind": "guarded-ppc", "controller__guard_radius": 1.5}
SPARSE = {"controller__kind": "sparse", "controller__protocol": "tp2", "controller__mu": 1}
ONE_SLOT = {"medium__slots": 1}
IN_TURN = ONE_SLOT | {"medium__schedule": "round-robin"}

CASES = {
    "pid": (MOTOR, PID, LATE_ENCODER, HOLD, TURNS, {"channel__delay": 0.004}),
    "pid, limiter": (MOTOR, PID, LATE_ENCODER, HOLD, TURNS, LIMITER, WHOLE_STEPS),
    "pid, two links": (OVEN, OVEN_PI, OVEN_DELAY, RECIPE, TWO_HEATERS),
    "linear": (MOTOR, LEAD_LAG, ENCODER, TURNS, {"channel__delay": 0.013}),
    "linear, two sensors": (MOTOR, GAIN, TWO_SENSORS, HOLD),
    "pid, priority": (OVEN, OVEN_PI, RECIPE, TWO_HEATERS, ONE_SLOT),
    "lqr, lost ACKs": (MOTOR, ENCODER, {"channel__ack_delivery": 0.5}),
    "lqr, rare ACKs": (MOTOR, LATE_ENCODER, DELAY, {"channel__ack_delivery": 0.04}, HOLD),
    "lqr, exact state": (MOTOR, DELAY),
    "lqr, expired": (MOTOR, LATE_ENCODER, DELAY, WHOLE_STEPS, {"controller__lead": 1}),
    "lqr, dropped": (MOTOR, ENCODER, DELAY, WHOLE_STEPS, DROPS_LATE),
    "lqr, limiter": (MOTOR, LATE_ENCODER, DELAY, LIMITER, HOLD, TURNS, LOAD),
    "lqr, spare input": (OVEN, OVEN_DELAY, SPARE_INPUT, OVEN_LOAD),
    "lqr, dead time": (OVEN, OVEN_DELAY, RECIPE, OVEN_LOAD, {"plant__dead_time": 5}),
    "lqr, two sensors": (MOTOR, TWO_SENSORS, DELAY, TURNS, LOAD),
    "lqr, round robin": (OVEN, RECIPE, TWO_HEATERS, IN_TURN),
    "ppc": (MOTOR, PPC, LATE_ENCODER, DELAY, TURNS, LOAD),
    "ppc, prompt": (MOTOR, PPC, {"channel__ack_delivery": 0.6}, HOLD),
    "ppc, tube": (MOTOR, PPC, LATE_ENCODER, DELAY, TURNS, SPEED_LIMIT, WHOLE_STEPS),
    "ppc, preview": (MOTOR, PPC, DELAY, TURNS, {"reference__preview": True}),
    "ppc, rate": (MOTOR, PPC, ENCODER, DELAY, TURNS, LIMITER),
    "ppc, share": (MOTOR, PPC, LATE_ENCODER, DELAY, {"controller__packet_share": 0.3}),
    "ppc, priority": (OVEN, PPC, OVEN_DELAY, RECIPE, TWO_HEATERS, ONE_SLOT),
    "ppc, shares": (OVEN, PPC, OVEN_DELAY, TWO_HEATERS, {"controller__packet_share": 0.4}),
    "guarded-ppc": (OVEN, PPC, OVEN_DELAY, RECIPE, {"controller__kind": "guarded-ppc"}),
    "guarded-ppc, share": (SPRING, GUARDED, SPRING_DELAY, {"controller__packet_share": 0.3}),
    "sparse": (SPRING, SPARSE, {"channel__ack_delivery": 0.7}),
    "sparse, delay": (SPRING, SPARSE, SPRING_DELAY),
    "mpc": (MOTOR, MPC, LATE_ENCODER, DELAY, TURNS, LOAD),
    "mpc, prompt": (OVEN, MPC, RECIPE, {"channel__ack_delivery": 0.7}),
}


def case(name, **more):
    tables, *changes = CASES[name]
    overrides = {key: value for change in changes for key, value in change.items()}
    return loop_of(tables, **overrides | more)
