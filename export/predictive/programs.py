"""The tables of the QPs that an exported planner solves. 55-predictive.h says what they hold."""

from typing import Any

import numpy as np

from lossyloop.controller.qp.limits.rows import LimitRows
from lossyloop.export.parts import Part, Structs
from lossyloop.export.predictive.least_distance import LeastDistance, Rows
from lossyloop.plant.model import Array

NONE = -1


class Coefficients:
    """One array for all tables of numbers, in which equal ones stand once."""

    def __init__(self) -> None:
        self.values: list[float] = []
        self._starts: dict[bytes, int] = {}

    def add(self, table: Array) -> int:
        """Gives its place."""
        key = (table + 0.0).tobytes()
        if key not in self._starts:
            self._starts[key] = len(self.values)
            self.values += table.ravel().tolist()
        return self._starts[key]


class Programs:
    """A program for each QP, in their order. Those with soft limits follow them all."""

    def __init__(self, forms: list[LeastDistance], preview_rows: int) -> None:
        self._preview_rows, self._coefficients = preview_rows, Coefficients()
        self._programs: list[dict[str, Any]] = []
        self._qp_rows: list[dict[str, Any]] = []
        self._program_rows: list[dict[str, Any]] = []
        self._most_active = 0
        limits = [form.limits() for form in forms]
        for number, (form, own) in enumerate(zip(forms, limits, strict=True)):
            self._add(form, own[0] if own else None, len(forms) + number if own else NONE)
        for form, own in zip(forms, limits, strict=True):
            if own:
                self._add(form, own[1], NONE)
        states = forms[0].qp.layout.states
        self._captures, self._back_offs = np.zeros((states, states)), np.zeros(states)
        for soft in (own[1] for own in limits if own):
            self._captures[soft.component] = soft.at_start
            self._back_offs[soft.component] = soft.back_off

    def part(self) -> Part:
        macros = {
            "LL_POLICY_SIZE": max(program["policy_size"] for program in self._programs),
            "LL_MOST_VARIABLES": max(program["variables"] for program in self._programs),
            "LL_MOST_ROWS": max(program["rows"] for program in self._programs),
            "LL_MOST_ACTIVE": self._most_active,
            "LL_PREVIEW_ROWS": self._preview_rows,
        }
        arrays: dict[str, Array | Structs] = {
            "ll_programs": Structs("ll_program", self._programs),
            "ll_qp_rows": Structs("ll_qp_row", self._qp_rows),
            "ll_program_rows": Structs("ll_program_row", self._program_rows),
            "ll_coefficients": np.array(self._coefficients.values),
            "ll_capture_points": self._captures,
            "ll_capture_back_offs": self._back_offs,
        }
        return Part(macros, arrays)

    def _add(self, form: LeastDistance, limits: LimitRows | None, softened: int) -> None:
        layout, drift, add = form.qp.layout, form.qp.drift, self._coefficients.add
        rows = form.policy_rows().then(form.drift_rows())
        first_limit, captures = len(rows.lower), 0
        if limits is not None:
            rows = rows.then(form.limit_rows(limits, soft=softened == NONE))
            captures = int(limits.is_capture_point.sum())
        self._programs.append(
            {
                "horizon": layout.horizon,
                "policy_size": layout.size,
                "variables": len(form.start),
                "first_row": len(self._qp_rows),
                "first_drift": first_limit - len(drift.rows),
                "first_limit": first_limit,
                "first_capture": len(rows.lower) - captures,
                "rows": len(rows.lower),
                "softened": softened,
                "start": add(form.start) if form.start.any() else NONE,
                "preview": add(form.preview(self._preview_rows)) if self._preview_rows else 0,
                "drift_rows": add(drift.rows),
                "backups": add(drift.backup.T),
                "margin": float(drift.margin),
            }
        )
        soft_rows = int(np.count_nonzero(rows.softness))
        self._most_active = max(self._most_active, len(form.start) + soft_rows)
        self._add_rows(rows)

    def _add_rows(self, rows: Rows) -> None:
        for on_state, on_x, lower, upper, target, on_target, softness in zip(*rows, strict=True):
            kept = np.trim_zeros(on_x, "b")
            self._qp_rows.append(
                {
                    "start": self._coefficients.add(kept),
                    "length": len(kept),
                    "norm": kept @ kept + softness,
                    "softness": softness,
                }
            )
            self._program_rows.append(
                {
                    "on_state": on_state,
                    "lower": lower,
                    "upper": upper,
                    "target": target,
                    "on_target": on_target,
                }
            )
