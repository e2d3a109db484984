"""The nonlinear quadruple tank, as an external plant. It follows docs/reference/wire.md.

Run it, with pyzmq and msgpack installed, on the address that the second command prints:

    lossyloop init quadruple-tank
    lossyloop run quadruple-tank.toml --external plant
    python examples/tank.py ADDRESS

The model is that of K. H. Johansson, "The Quadruple-Tank Process", IEEE Transactions on Control
Systems Technology 8(3), 2000, at its minimum-phase point. Tanks 3 and 4 drain into 1 and 2.
On the wire, levels (cm) and voltages (V) are deviations from the equilibrium at 3 V.
"""

import argparse
import math
import signal
import sys
import time
from typing import Any, TypeGuard

import msgpack
import zmq

Vector = list[float]
Pieces = list[tuple[float, Vector]]  # shares of a step, and the inputs that hold for them
Message = dict[str, Any]

GRAVITY = 981.0  # cm/s^2
TANK_AREAS = (28.0, 32.0, 28.0, 32.0)  # cm^2
OUTLET_AREAS = (0.071, 0.057, 0.071, 0.057)  # cm^2
PUMP_GAINS = (3.33, 3.35)  # cm^3/Vs
LOWER_SHARES = (0.7, 0.6)  # the rest of a pump's flow goes to the upper tank opposite
OPERATING_VOLTS = 3.0
MAX_SUBSTEP_SECONDS = 0.05  # short, because the outflow is steep in a nearly empty tank

VERSION = 1
FEATURES = ["exact-timing"]
MAX_FRAME_BYTES = 1 << 20
HELLO_SECONDS = 0.25
HANDSHAKE_SECONDS = 60
LINGER_MS = 500


def pump_flows(u: Vector) -> Vector:
    """What the pumps send into each tank, in cm^3/s."""
    first, second = (
        gain * max(OPERATING_VOLTS + volts, 0.0) for gain, volts in zip(PUMP_GAINS, u, strict=True)
    )
    return [
        LOWER_SHARES[0] * first,
        LOWER_SHARES[1] * second,
        (1 - LOWER_SHARES[1]) * second,
        (1 - LOWER_SHARES[0]) * first,
    ]


def operating_levels() -> Vector:
    """Solved from the model, because the levels that the paper lists are not quite at rest."""
    pumped = pump_flows([0.0, 0.0])
    outflows = [pumped[0] + pumped[2], pumped[1] + pumped[3], pumped[2], pumped[3]]
    return [
        (outflow / area) ** 2 / (2 * GRAVITY)
        for outflow, area in zip(outflows, OUTLET_AREAS, strict=True)
    ]


def level_rates(levels: Vector, u: Vector) -> Vector:
    pumped = pump_flows(u)
    outflows = [
        area * math.sqrt(2 * GRAVITY * level)
        for area, level in zip(OUTLET_AREAS, levels, strict=True)
    ]
    from_above = [outflows[2], outflows[3], 0.0, 0.0]
    return [(pumped[i] + from_above[i] - outflows[i]) / area for i, area in enumerate(TANK_AREAS)]


def shifted(levels: Vector, changes: Vector, scale: float = 1.0) -> Vector:
    """A tank that would fall below empty stays empty."""
    return [max(level + scale * change, 0.0) for level, change in zip(levels, changes, strict=True)]


def advance(levels: Vector, u: Vector, dt: float) -> Vector:
    """Hold u for dt seconds, by the classical Runge-Kutta method."""
    substeps = max(math.ceil(dt / MAX_SUBSTEP_SECONDS), 1)
    seconds = dt / substeps
    for _ in range(substeps):
        k1 = level_rates(levels, u)
        k2 = level_rates(shifted(levels, k1, seconds / 2), u)
        k3 = level_rates(shifted(levels, k2, seconds / 2), u)
        k4 = level_rates(shifted(levels, k3, seconds), u)
        rates = [(a + 2 * b + 2 * c + d) / 6 for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
        levels = shifted(levels, rates, seconds)
    return levels


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def is_vector(value: object, length: int) -> TypeGuard[Vector]:
    return isinstance(value, list) and len(value) == length and all(map(is_number, value))


def decode(frames: list[bytes]) -> Message:
    """The message, or an empty one if it is malformed."""
    if len(frames) != 1 or len(frames[0]) > MAX_FRAME_BYTES:
        return {}
    try:
        message = msgpack.unpackb(frames[0])
    except (ValueError, msgpack.UnpackException):
        return {}
    if not isinstance(message, dict):
        return {}
    # A peer of another version refuses in that version.
    return message if message.get("v") == VERSION or message.get("type") == "refuse" else {}


class TankError(Exception):
    """The tank must give up, and tell the plant node why."""


class Link:
    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self.socket = socket

    def send(self, kind: str, **fields: object) -> None:
        self.socket.send(msgpack.packb({"v": VERSION, "type": kind, **fields}))

    def receive(self, seconds: float | None = None) -> Message:
        """The next message, or an empty one if none comes. Deals with `hello` and `stop`."""
        if not self.socket.poll(None if seconds is None else math.ceil(1000 * seconds)):
            return {}
        message = decode(self.socket.recv_multipart())
        if message.get("type") == "hello":
            self.send("welcome", role="plant", features=FEATURES)
        elif message.get("type") == "stop":
            reason = message.get("reason")
            status = message.get("status", "failed" if reason else "completed")
            sys.exit(0 if status == "completed" else f"The run stopped ({status}). {reason or ''}")
        return message


def shake_hands(link: Link, address: str) -> Message:
    give_up_at = time.monotonic() + HANDSHAKE_SECONDS
    while time.monotonic() < give_up_at:
        link.send("hello", role="plant", features=FEATURES)
        hello_due = time.monotonic() + HELLO_SECONDS
        while (seconds_left := hello_due - time.monotonic()) > 0:
            message = link.receive(seconds_left)
            if message.get("type") == "welcome":
                return message
            if message.get("type") == "refuse":
                sys.exit(f"The node at {address} refused the tank: {message.get('reason')}")
    raise TankError(
        f"The tank had no welcome from {address} within {HANDSHAKE_SECONDS} s. Is the run waiting?"
    )


def pieces_of(message: Message) -> Pieces | None:
    """None if the input is malformed. Under exact timing it changes within its step."""
    changes = message.get("changes", [])
    if not isinstance(changes, list):
        return None
    pieces, end = [], 1.0
    for change in reversed([[0.0, message.get("u")], *changes]):
        match change:
            case [start, u] if is_number(start) and start <= end and is_vector(u, len(PUMP_GAINS)):
                pieces.append((end - start, u))
                end = start
            case _:
                return None
    return pieces[::-1]


def wait_for_input(link: Link, step: int) -> Pieces:
    while True:
        message = link.receive()
        is_due = message.get("type") == "input" and message.get("step") == step
        if is_due and (pieces := pieces_of(message)):
            return pieces


def simulate(link: Link, welcome: Message) -> None:
    x0, dt = welcome.get("x0"), welcome.get("dt")
    if not is_vector(x0, len(TANK_AREAS)) or not is_vector(welcome.get("u_max"), len(PUMP_GAINS)):
        raise TankError(
            "The tank needs a scenario with 4 states and 2 inputs, such as quadruple-tank."
        )
    if not is_number(dt) or dt <= 0:
        raise TankError("The tank needs a scenario that sets plant.dt.")
    rest = operating_levels()
    levels = shifted(rest, x0)
    step = 0
    while True:
        x = [level - at_rest for level, at_rest in zip(levels, rest, strict=True)]
        link.send("state", step=step, x=x)
        for share, u in wait_for_input(link, step):
            levels = advance(levels, u, share * dt)
        step += 1


def main() -> None:
    parser = argparse.ArgumentParser(description="The quadruple tank, as an external plant.")
    parser.add_argument("address", metavar="ADDRESS", help="`plant` in the run's connect.json")
    address = parser.parse_args().address
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = LINGER_MS
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            sys.exit(f"Cannot connect to the plant node: {error}.")
        link = Link(socket)
        try:
            simulate(link, shake_hands(link, address))
        except TankError as error:
            link.send("stop", status="failed", reason=str(error))
            sys.exit(str(error))
        except KeyboardInterrupt:
            link.send("stop", status="interrupted", reason="The tank was interrupted.")
            sys.exit("The tank was interrupted.")


if __name__ == "__main__":
    main()
