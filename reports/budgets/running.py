"""Runs `budget` for the command and the function alike."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lossyloop.launch.runner import warn_about
from lossyloop.reports import next_steps
from lossyloop.reports.budgets import outage, specification
from lossyloop.reports.budgets.search import budget_record, budget_text
from lossyloop.reports.next_steps import NextStep
from lossyloop.reports.wording import Facts
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.budgets.outage import CHANCE, survival_time
from lossyloop.study.budgets.search import search
from lossyloop.study.budgets.specification import LINK_FOLDER, LinkStudy
from lossyloop.study.budgets.trials import Trials
from lossyloop.study.folder import as_record, write_summary
from lossyloop.study.options import require_whole
from lossyloop.study.sweeps.sweeping import Progress

log = logging.getLogger("lossyloop")


class Question(NamedTuple):
    key: str
    max_cost: float | None
    chance: float | None
    out: Path | None


class Answer(NamedTuple):
    record: dict[str, Any]
    headline: str
    facts: Facts
    remarks: list[str]
    next_step: NextStep | str
    reasons: Sequence[str] = ()  # against a guarantee of stability
    corner: str = ""  # the poorest link, as TOML
    folder: Path | None = None


def run_budget(
    scenario: Scenario,
    question: Question,
    trials: Trials,
    progress: Progress = lambda done, total: None,
    default_folder: Callable[[str], Path | None] = lambda fingerprint: None,
) -> Answer:
    key, max_cost, chance, out = question
    for name, value, keys in (("chance", chance, ("outage", "link")), ("out", out, ("link",))):
        if value is not None and key not in keys:
            raise ScenarioError(
                f"{argument(name)} is only for a budget of {' or '.join(keys)}. Leave it out."
            )
    chance = CHANCE if chance is None else chance
    if key == "outage":
        if max_cost is not None:
            log.warning(f"A survival time goes by the state limits, not by {argument('max_cost')}.")
        return _outage(scenario, chance, trials.paths, progress)
    max_cost = trials.checked_cost(scenario, max_cost)
    if key == "link":
        study = LinkStudy(scenario, max_cost, chance, trials)
        return _link(study, out or default_folder(study.fingerprint), progress)
    found = search(scenario, key, max_cost, trials, progress)
    headline, *remarks = budget_text(found)
    step = next_steps.COMPARE if found.answer is None else next_steps.MEASURE
    return Answer(budget_record(found), headline, [], remarks, step, found.verdict.reasons)


def _outage(scenario: Scenario, chance: float, paths: int, progress: Progress) -> Answer:
    require_whole("paths", paths, 1)
    found = survival_time(scenario, chance, paths, progress)
    warn_about(scenario)
    return Answer(
        outage.survival_record(found),
        f"{scenario.name}: the survival time is {outage.survival_text(found)}.",
        outage.survival_facts(found),
        [*outage.survival_remarks(found), scenario.verdict.sentence],
        next_steps.RISK,
        scenario.reasons,
    )


def _link(study: LinkStudy, folder: Path | None, progress: Progress) -> Answer:
    study.require_possible()
    if folder is not None:
        LINK_FOLDER.claim_for(folder, study.scenario, study.fingerprint)
    for note in study.scenario.lasting_notes:
        log.warning(note)
    found = study.run(progress)
    record = as_record(found) | {"warnings": specification.specification_warnings(found)}
    if folder is not None:
        write_summary(folder, record)
    return Answer(
        record,
        specification.headline(found),
        specification.specification_facts(found),
        specification.specification_remarks(found),
        next_steps.MEASURE,
        corner=specification.corner_toml(found),
        folder=folder,
    )
