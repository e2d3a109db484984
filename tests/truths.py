"""Scenarios whose plant or controller is code."""

import textwrap
from pathlib import Path

from support import ROOT

from lossyloop.launch import load_scenario

PENDULUM = (ROOT / "scenario/examples/pendulum.py").read_text()
TANKS = (ROOT / "scenario/examples/tanks.py").read_text()

CART_POLE = {
    "plant": {"dt": 0.02, "u_max": 10, "x0": [0, 0, 0.3, 0]},
    "truth": {"code": "mine.py:derivative"},
    "noise": {"covariance": [1e-6, 1e-4, 1e-6, 1e-4]},
    "channel": {"delivery": 0.7},
    "controller": {"kind": "ppc", "horizon": 10, "Q": [10, 1, 100, 1], "R": 0.1},
    "run": {"steps": 30},
}
LAG = {
    "plant": {"A": -1, "B": 1, "continuous": True, "dt": 0.1, "u_max": 1, "x0": 1},
    "truth": {"code": "mine.py:derivative"},
    "noise": {"covariance": 0},
    "channel": {"delivery": 0.7},
    "controller": {"kind": "ppc"},
    "run": {"steps": 30},
}


def with_code(tables, code=None, **overrides):
    """Writes mine.py. Overrides are spelt plant__dt=0.1."""
    if code is not None:
        Path("mine.py").write_text(textwrap.dedent(code).lstrip("\n"))
    return load_scenario(tables, {key.replace("__", "."): each for key, each in overrides.items()})


def function_of(code, name="derivative"):
    names = {}
    exec(textwrap.dedent(code), names)
    return names[name]
