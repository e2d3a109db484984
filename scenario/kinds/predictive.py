"""The keys of the kinds that solve a program, and the defaults that are derived for them."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from lossyloop.controller.problem import LONGEST_HORIZON, SATURATIONS, Constraints, Problem
from lossyloop.controller.qp.horizon import longest_effective_horizon
from lossyloop.controller.qp.limits.back_off import margins
from lossyloop.controller.qp.limits.setpoint_steps import crossed_in_an_outage
from lossyloop.controller.riccati import riccati
from lossyloop.controller.solving.choice import SOLVER_NAMES
from lossyloop.controller.stability.drift_defaults import (
    USUAL_SHARE,
    OptimalMotion,
    enforceable_interval,
    guard_radius,
)
from lossyloop.controller.stability.modes import Modes
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.scenario.keys.matrix import MatrixRule, MatrixValue, compact
from lossyloop.scenario.keys.states import state_weight
from lossyloop.scenario.keys.table import optional
from lossyloop.scenario.keys.values import (
    Amount,
    Choice,
    NonNegative,
    Positive,
    Probability,
    Whole,
    WordOr,
)
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.kinds.program_size import program_size
from lossyloop.scenario.place import Place

_LONGEST_USUAL_INTERVAL = 30  # a longer one makes a large program, so the user must ask for it
_COMMON_OUTAGE, _RARE_OUTAGE, _LONGEST_USUAL_OUTAGE = 1e-2, 1e-5, 30

USUAL_CROSSING_CHANCE = 0.05
_MOST_DIGITS_LOST = 10

_Steps = Annotated[int, Whole(1, LONGEST_HORIZON)]
_TerminalWeight = Annotated[MatrixValue | Literal["riccati"], WordOr("riccati", MatrixRule())]
_Radius = Annotated[float | Literal["zeta"], WordOr("zeta", Amount(positive=True))]


class PredictiveTable(ControllerTable):
    uses_mu: ClassVar[bool] = False
    stored_first = (
        *("kind", "protocol", "mu", "drift", "saturation", "solver", "horizon", "interval"),
        *("memory", "Q", "Qf", "R", "zeta", "radius", "epsilon", "guard_radius"),
    )

    protocol: Annotated[str, Choice(("tp1", "tp2"))] = optional(
        "tp2", '`"tp1"` sends no offsets for the actuator to buffer. The ppc kinds ignore it.'
    )
    horizon: _Steps | None = optional(
        None,
        "Steps that a plan looks ahead. Default: `interval` + 1, at least 4; with limits or a "
        "preview, 20 (8 for sparse and spc). With late plans, `packet_share` or a medium, the ppc "
        "kinds add the delay's spread and a rare outage. On several links they outlast 99% of "
        "outages.",
    )
    interval: _Steps | None = optional(
        None,
        "Steps between solves, from the reachability index to the horizon. Default: that index, "
        "or more at fast sampling; 1 for a strictly stable or unstable plant.",
    )
    Qf: _TerminalWeight = optional(
        "riccati",
        'The terminal weight. `"riccati"`, which guarded-ppc always uses, is the LQR cost, or Q '
        "where that is infinite.",
    )
    mu: NonNegative = optional(
        0, "The weight of the regulariser. More gives more zero inputs and fewer packets."
    )
    drift: Annotated[str, Choice(("applied", "paper", "off"))] = optional(
        "applied", "The stability constraint."
    )
    zeta: Positive | None = optional(None, "The size of the drift. Default: 0.9 of its bound.")
    radius: _Radius | None = optional(
        None,
        "The drift acts on components beyond `radius` + `epsilon`. Default: outside the loop's "
        "usual motion.",
    )
    epsilon: NonNegative | None = optional(
        None, "Default: 0.02, or `radius` / 100 if that is less."
    )
    saturation: Annotated[str, Choice(SATURATIONS)] = optional(
        "sigmoid", 'How the noise that is fed back is bounded: tanh(w / 2), or `"clip"` to ±1.'
    )
    memory: Annotated[int, Whole(0, 10**6)] | None = optional(
        None, "Feed back only so many past steps, which makes a large QP much smaller."
    )
    solver: Annotated[str, Choice(SOLVER_NAMES)] = optional("auto", "The QP solver.")
    guard_radius: Positive | None = optional(
        None, "The ball inside which guarded-ppc is ppc. Default: derived from the noise."
    )
    limits: Annotated[str, Choice(("soft", "ignore"))] | None = optional(
        None, 'Whether plans keep to the state limits (`"soft"`, the default) or `"ignore"` them.'
    )
    crossing_chance: Probability | None = optional(
        None, "The share of steps in which a state may cross a limit. Default: 0.05."
    )

    def complete(self, place: Place, setting: Setting) -> Self:
        self._checked_share(place)
        if self.horizon is not None:  # refuse an oversized program before any slow analysis
            self._require_size(place, setting, self.horizon)
        horizon, interval = self._horizon_and_interval(place, setting)
        self._require_size(place, setting, horizon)
        growth = setting.modes.spectral_radius
        if horizon * np.log10(max(growth, 1)) > 120:
            raise place.at("horizon").error(
                f"is {horizon}, over which A (spectral radius {growth:.4g}) overflows. Shorten it "
                "or, if A is a continuous-time matrix, set plant.continuous and plant.dt."
            )
        table = super().complete(place, setting)
        Qf = table._terminal_weight(place, setting)
        if self.horizon is None:
            horizon = table._effective_horizon(setting, horizon, interval, Qf)
        derived: dict[str, Any] = {
            "horizon": horizon,
            "interval": interval,
            "memory": self._memory(horizon),
            "Qf": compact(Qf),
        }
        derived |= self._limit_keys(place, setting.plant)
        table = table.model_copy(update=derived)._with_drift(place, setting, interval)
        table._check_predictions(place, setting, horizon)
        table._note_unsafe_outages(place, setting)
        return table

    def problem(self, setting: Setting) -> Problem:
        problem = self._problem_with_outages(setting)
        if self._crossed_in_an_outage(setting, problem) is None:
            return problem
        assert problem.constraints and problem.margins
        without = replace(problem.margins, outage=0)
        return replace(problem, constraints=replace(problem.constraints, margins=without))

    def _crossed_in_an_outage(self, setting: Setting, problem: Problem) -> int | None:
        if setting.reference is None or problem.margins is None or problem.margins.whole_plans:
            return None
        return crossed_in_an_outage(setting.plant, setting.reference, problem.margins)

    def _note_unsafe_outages(self, place: Place, setting: Setting) -> None:
        if setting.reference is None or not self.crossing_chance or self.make_kind().packetised:
            return
        state = self._crossed_in_an_outage(setting, self._problem_with_outages(setting))
        if state is not None:
            place.notes.append(
                f"The {self.kind} controller cannot keep {setting.plant.state_signals[state].name} "
                "within its limit when commands are lost after a step of the setpoint, since the "
                'actuator then applies the new steady-state input. Use "ppc", or smaller steps.'
            )

    def _problem_with_outages(self, setting: Setting) -> Problem:
        assert self.horizon and self.interval, "the table is not completed"
        assert self.Qf != "riccati" and self.radius != "zeta"
        problem = replace(
            super().problem(setting),
            protocol=self.protocol,
            horizon=self.horizon,
            interval=self.interval,
            Qf=self.Qf.square,
            mu=self.mu,
            drift=self.drift,
            saturation=self.saturation,
            memory=self._memory(self.horizon),
            solver=self.solver,
            # A scenario without a drift constraint need not have that constraint's numbers.
            zeta=self.zeta or 0.0,
            radius=self.radius or 0.0,
            epsilon=self.epsilon or 0.0,
            guard_radius=self.guard_radius or 0.0,
        )
        if self.crossing_chance is None and setting.max_change is None:
            return problem
        kept_clear = None
        if self.crossing_chance is not None:
            kept_clear = margins(
                problem,
                setting.noise.covariance,
                setting.command_links,
                setting.sensors,
                self.crossing_chance,
                medium=setting.medium,
                lead=self.lead or 0,
                packet_share=self.packet_share or 1,
                whole_plans=self.make_kind().packetised,
            )
        constraints = Constraints(problem.input_units, kept_clear, setting.max_change)
        return replace(problem, constraints=constraints)

    def _keeps_limits(self, plant: LinearPlant) -> bool:
        return plant.limits is not None and self.limits != "ignore"

    def _limit_keys(self, place: Place, plant: LinearPlant) -> dict[str, Any]:
        """Each is stored only where it has a use."""
        if not self._keeps_limits(plant):
            return {"limits": "ignore" if plant.limits else None, "crossing_chance": None}
        chance = USUAL_CROSSING_CHANCE if self.crossing_chance is None else self.crossing_chance
        if not 1e-9 <= chance <= 0.5:
            raise place.at("crossing_chance").wrong(chance, "from 1e-9 to 0.5.")
        return {"limits": "soft", "crossing_chance": chance}

    def _check_predictions(self, place: Place, setting: Setting, horizon: int) -> None:
        """Limits and a preview follow the states along the plan, where rounding grows with A."""
        previews = setting.reference is not None and setting.reference.preview
        growth = np.log10(max(setting.modes.spectral_radius, 1))
        if (previews or self.crossing_chance) and horizon * growth > _MOST_DIGITS_LOST:
            other = "reference.preview = false" if previews else 'controller.limits = "ignore"'
            raise place.at("horizon").error(
                f"is {horizon}, over which the unstable plant's states cannot be predicted "
                f"accurately. Shorten it to {int(_MOST_DIGITS_LOST / growth)}, or set {other}."
            )

    def _drifts(self, modes: Modes) -> bool:
        return self.make_kind().uses_drift and self.drift != "off" and modes.admits_drift

    def _memory(self, horizon: int) -> int:
        return horizon - 1 if self.memory is None else min(self.memory, horizon - 1)

    def _require_size(self, place: Place, setting: Setting, horizon: int) -> None:
        feedback = self.make_kind().feedback
        seen = setting.as_seen(self.common_lead(setting))
        size = program_size(seen, horizon, self._memory(horizon), self.mu, feedback=feedback)
        size.require_within_limits(place, self.solver)

    def _horizon_and_interval(self, place: Place, setting: Setting) -> tuple[int, int]:
        modes = setting.modes
        # An unstable plant cannot afford to go several steps without a new solve.
        index = (modes.reachability_index or 1) if modes.lyapunov_stable else 1
        wanted = self.interval or self._usual_interval(modes, index)
        usual = max(wanted + 1, self._foresight(setting)) + self._reserve(setting)
        usual = max(usual, self._common_outage(setting) + 1)
        horizon = self.horizon or min(usual, LONGEST_HORIZON)
        for key, steps in (("horizon", horizon), ("interval", self.interval or index)):
            if self._drifts(modes) and steps < index:
                raise place.at(key).error(
                    f"is {steps}, below the plant's reachability index {index}. "
                    f'Make it at least {index}, or give up the guarantee with drift = "off".'
                )
        interval = self.interval or min(wanted, horizon)
        if interval > horizon:
            raise place.at("interval").error(
                f"is {interval}, but must be at most the horizon, {horizon}."
            )
        return horizon, interval

    def _effective_horizon(self, setting: Setting, usual: int, interval: int, Qf: Array) -> int:
        """The usual horizon, or a shorter one where that would not hold the plant."""
        least, memory = super().problem(setting), self._memory(usual)
        problem = replace(least, horizon=usual, interval=interval, memory=memory, Qf=Qf)
        return longest_effective_horizon(self.make_kind().restrict(problem))

    def _foresight(self, setting: Setting) -> int:
        """A limit or a new setpoint must be seen coming, as far as size and rounding allow."""
        previews = setting.reference is not None and setting.reference.preview
        if not (previews or self._keeps_limits(setting.plant) or setting.max_change is not None):
            return 4
        growth = np.log10(max(setting.modes.spectral_radius, 1.01))
        wanted = 8 if self.make_kind().feedback else 20
        return max(min(wanted, int(_MOST_DIGITS_LOST / growth / 2)), 4)

    def _reserve(self, setting: Setting) -> int:
        """Steps that a whole plan needs besides, to outlast late packets and an outage."""
        share, links = min(self.packet_share or 1, setting.slot_share), setting.command_links
        is_late = any(link.longest_lag for link in links)
        if not (self.make_kind().packetised and (is_late or share < 1)):
            return 0
        lead, longest = self.common_lead(setting), max(_LONGEST_USUAL_OUTAGE, round(3 / share))
        return max(
            max(link.longest_needed_lag - lead, 0)
            + link.used_for(share).longest_outage(_RARE_OUTAGE, longest)
            for link in links
        )

    def _common_outage(self, setting: Setting) -> int:
        """Among several links, whole plans must outlast the poorest one's ordinary outages."""
        links = setting.command_links
        if len(links) == 1 or not self.make_kind().packetised:
            return 0
        return max(link.longest_outage(_COMMON_OUTAGE, _LONGEST_USUAL_OUTAGE) for link in links)

    def _usual_interval(self, modes: Modes, index: int) -> int:
        kind = self.make_kind()
        if not (kind.uses_drift and modes.admits_drift):
            return index
        longest = self.horizon or _LONGEST_USUAL_INTERVAL
        return enforceable_interval(modes, longest, whole_plans=kind.packetised) or index

    def _terminal_weight(self, place: Place, setting: Setting) -> Array:
        plant = setting.plant
        if isinstance(self.Qf, MatrixValue):
            stated = state_weight(self.Qf, place.at("Qf"), plant)
            if not self.make_kind().riccati_terminal:
                return stated
        cost = riccati(plant.A, plant.B, *setting.stage_cost(self.Q.square, self.R.square))
        if cost is None:
            place.notes.append("The Riccati equation has no solution, so Qf is Q.")
            return self.Q.square
        return cost

    def _with_drift(self, place: Place, setting: Setting, interval: int) -> Self:
        """Without a drift constraint, only the numbers that were stated are kept."""
        modes = setting.modes
        stated_radius = None if self.radius == "zeta" else self.radius
        if not self._drifts(modes):
            return self.model_copy(update={"radius": stated_radius})
        bound = modes.zeta_max(interval)
        zeta = self.zeta or USUAL_SHARE * bound
        if zeta > bound:
            raise place.at("zeta").error(
                f"is {zeta:g}, but the inputs can only sustain a drift below {bound:.6g}. "
                "Lower it, or raise plant.u_max."
            )
        covariance = setting.noise.covariance
        delivery = modes.effective_delivery(interval, super().problem(setting).input_deliveries)
        radius = stated_radius or zeta
        if self.radius is None and delivery > 0:
            motion = OptimalMotion(
                setting.centred.plant, modes, self.Q.square, self.R.square, covariance
            )
            radius = max(zeta, motion.radius(delivery, self.mu if self.uses_mu else 0.0))
        derived = {"zeta": zeta, "radius": radius}
        if self.epsilon is None:
            derived["epsilon"] = min(0.02, radius / 100)
        if self.guard_radius is None and delivery > 0:
            derived["guard_radius"] = guard_radius(
                modes, covariance, delivery, interval, zeta, radius
            )
        return self.model_copy(update=derived)
