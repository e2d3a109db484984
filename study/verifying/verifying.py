"""Judges every requirement in every case, in rounds of more and more paths."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version

from lossyloop.launch.activity import advance, doing
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.folder import fingerprint
from lossyloop.study.options import require_whole
from lossyloop.study.risks.assessing import mission_steps, require_limits
from lossyloop.study.sweeps.paths import require_room
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.verifying.averages import Averages
from lossyloop.study.verifying.failures import chance_of_failure
from lossyloop.study.verifying.results import (
    VERIFY_FOLDER,
    Finding,
    Verification,
    gravest,
    in_the_worst_case,
)

EFFORT = 4  # rounds
FIRST_PATHS, GROWTH = 100, 4  # in the first round, and from each round to the next

_REQUIREMENTS = ("max_cost", "max_tracking_rms", "max_packet_share", "failure_chance")
_LASTING_DOUBTS = ("undecided", "no_long_run", "short_run", "long_mission")  # no paths mend these


_Find = Callable[[float, int, Workers], Finding]  # for one case, from a limit and so many paths


def stated_limits(scenario: Scenario) -> dict[str, float]:
    """By their keys in [require]."""
    limits = {name: getattr(scenario.require, name, None) for name in _REQUIREMENTS}
    return {name: limit for name, limit in limits.items() if limit is not None}


class VerifyStudy:
    """All is checked before any work starts."""

    def __init__(self, scenario: Scenario, effort: int = EFFORT) -> None:
        self._limits = stated_limits(scenario)
        if scenario.require is None or not self._limits:
            raise ScenarioError(
                f"{scenario.name}: [require] states nothing to verify. Give it one or more of "
                f"{', '.join(_REQUIREMENTS)}."
            )
        require_whole("effort", effort, 1)
        scenario.require_accuracy()
        require_room(scenario, 1, "run.steps")
        if "failure_chance" in self._limits:
            require_limits(scenario)
        self.scenario, self._effort, self._mission = scenario, int(effort), scenario.require.mission
        self._cases = dict(scenario.cases)
        self.fingerprint = fingerprint(scenario, [self._effort])

    def run(self, workers: Workers) -> Verification:
        averages = {name: Averages(name, loop) for name, loop in self._with_roundings().items()}
        # `risk` tries both roundings by itself.
        failures = {
            name: partial(chance_of_failure, name, case, self._mission)
            for name, case in self._cases.items()
        }
        requirements = []
        for name, limit in self._limits.items():
            finders = {case: partial(each.find, name) for case, each in averages.items()}
            findings = self._in_rounds(
                name, failures if name == "failure_chance" else finders, workers
            )
            requirements.append(in_the_worst_case(name, limit, findings))
        steps = None
        if "failure_chance" in self._limits:
            steps = mission_steps(self.scenario, self._mission)
        dt = self.scenario.plant.dt
        return Verification(
            format=VERIFY_FOLDER.format,
            scenario=self.scenario.name,
            verdict=gravest(each.verdict for each in requirements),
            requirements=tuple(requirements),
            mission_seconds=steps * dt if steps and dt else None,
            mission_steps=steps,
            effort=self._effort,
            versions={"lossyloop": version("lossyloop")},
            stability=self.scenario.verdict.status,
            reasons=tuple(self.scenario.reasons),
        )

    def _with_roundings(self) -> dict[str, Scenario]:
        """No real delay is rounded down, so a case that does that is tried rounded up too."""
        rounded = {
            f"{name}, delays rounded up": case.rounded_up for name, case in self._cases.items()
        }
        return self._cases | {name: case for name, case in rounded.items() if case}

    def _in_rounds(
        self, name: str, finders: Mapping[str, _Find], workers: Workers
    ) -> list[Finding]:
        """Only the undecided cases get more paths, and none does once one has failed."""
        limit, cases = self._limits[name], list(finders)
        findings: dict[str, Finding] = {}
        for each_round in range(self._effort):
            with doing(f"judging {name} in round {each_round + 1} of at most {self._effort}"):
                for done, case in enumerate(cases):
                    advance(done, len(cases), "cases")
                    findings[case] = finders[case](limit, FIRST_PATHS * GROWTH**each_round, workers)
            cases = [case for case, finding in findings.items() if _is_open(finding)]
            if any(finding.verdict == "fail" for finding in findings.values()):
                break
        return list(findings.values())


def _is_open(finding: Finding) -> bool:
    return finding.verdict == "undecided" and not set(finding.doubts) & set(_LASTING_DOUBTS)
