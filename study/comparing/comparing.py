"""The `compare` study: candidates, a race on common random numbers, and a choice."""

from collections.abc import Callable
from numbers import Real

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.launch.activity import doing
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.kinds.controller import LEAST_PACKET_SHARE
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.comparing.candidates import CandidateSet
from lossyloop.study.comparing.choice import Rules
from lossyloop.study.comparing.families import Family, Tuning
from lossyloop.study.comparing.race import FEWEST_PATHS, Race
from lossyloop.study.comparing.results import Comparison, Row
from lossyloop.study.comparing.spans import Span, first_span
from lossyloop.study.comparing.summary import summarise
from lossyloop.study.comparing.trials import TrialRunner
from lossyloop.study.comparing.tuning import Search
from lossyloop.study.folder import fingerprint
from lossyloop.study.options import require_whole
from lossyloop.study.sweeps.paths import require_room
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.sweeps.workers import Workers

_PATHS, _PATHS_OF_CODE = 100, 36
_USUAL_BATCHES = 40  # of all the candidates, whose results are kept


class CompareStudy:
    """All is checked before any work starts."""

    def __init__(
        self,
        scenario: Scenario,
        max_packet_share: float | None,
        paths: int | None,
        steps: int | None,
        warmup: int | None,
    ) -> None:
        scenario.require_accuracy()
        counts = ("paths", paths, FEWEST_PATHS), ("steps", steps, 1), ("warmup", warmup, 0)
        for name, value, least in counts:
            if value is not None:
                require_whole(name, value, least)
        self.scenario = scenario
        self._most_share = _most_share(scenario, max_packet_share)
        usual_paths = _PATHS_OF_CODE if scenario.user_files else _PATHS
        self._paths = int(paths or usual_paths)
        with threadpool_limits(1):
            self.span = _span(scenario, steps, warmup)
        require_room(self.span.applied_to(scenario), _USUAL_BATCHES, argument("steps"))
        self.may_lengthen = steps is None and warmup is None and not self.span.is_task
        # Stored folders hold a hash of repr(Span), so its name and its fields must stay.
        options = [self._most_share, self._paths, repr(self.span), self.may_lengthen]
        self.fingerprint = fingerprint(scenario, options)

    def run(self, workers: Workers, progress: Progress, show: Callable[[Row], None]) -> Comparison:
        """`show` is given each candidate's first figures, as soon as they are known."""
        rules, runner = Rules.of(self.scenario, self._most_share), TrialRunner(workers, progress)

        def tuner(family: Family) -> Tuning:
            return Search(self.scenario, family, self.span, self._paths, runner).run()

        with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
            with doing("designing the candidates"):
                offered = CandidateSet(self.scenario, self._most_share, tuner)
            race = Race(rules, self._paths, runner, show)
            race.start(offered.candidates, self.span, may_lengthen=self.may_lengthen)
            race.finish()
            return summarise(race.trials, offered.refusals, rules, workers)


def _span(scenario: Scenario, steps: int | None, warmup: int | None) -> Span:
    usual = first_span(scenario)
    if steps is None:
        warmup = usual.warmup if warmup is None else warmup
        steps = usual.steps if usual.is_task else usual.steps - usual.warmup + warmup
    elif warmup is None:
        warmup = min(usual.warmup, steps // 4)
    if warmup >= steps:
        raise ScenarioError(
            f"{argument('warmup', warmup)} leaves none of {steps} steps. "
            f"Lower it, or raise {argument('steps')}."
        )
    return Span(int(steps), int(warmup), usual.is_task)


def _most_share(scenario: Scenario, stated: object) -> float:
    if stated is None:
        return scenario.controller.packet_share or 1.0
    share = float(stated) if isinstance(stated, Real) and not isinstance(stated, bool) else 0.0
    if not LEAST_PACKET_SHARE <= share <= 1:
        raise ScenarioError(
            f"{argument('max_packet_share')} is {stated!r}, but must be a share of the steps, "
            f"from {LEAST_PACKET_SHARE} to 1."
        )
    return share
