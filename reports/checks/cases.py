"""What `check` says of a plant that is not its model: the cases, and the gain margins."""

import math
from typing import Any

from lossyloop.reports.cases.text import scope_text
from lossyloop.reports.wording import Facts, bound_text, listed_facts
from lossyloop.study.analysis.gain_margins import GainMargin
from lossyloop.study.analysis.worst_figures import CheckedCase, worst_case
from lossyloop.study.checking import Check


def worst_case_facts(found: Check) -> Facts:
    if not found.cases:
        return []
    name = worst_case(found.cases)
    if name is None:
        return [("Worst case", "only a simulation can tell: `lossyloop sweep` names it")]
    is_known = all(case.predicted_cost is not None for case in found.cases)
    if not (is_known or found.scenario.verdict.may_be_unstable):
        name += ", as far as is known without `lossyloop sweep`"
    return [("Worst case", name)]


def case_facts(found: Check) -> Facts:
    if not found.cases:
        return []
    width = max(len(case.name) for case in found.cases)
    lines = [f"{case.name:{width}}  {_case_text(case)}" for case in found.cases]
    lines += scope_text(len(found.cases))
    return listed_facts("Cases", lines)


def _case_text(case: CheckedCase) -> str:
    cost = "" if case.predicted_cost is None else f", cost {bound_text(case.predicted_cost)}"
    return case.verdict.status + cost


def gain_margin_facts(found: Check) -> Facts:
    if found.gain_margins is None:
        return []
    lower, upper = map(_margin_text, found.gain_margins)
    gain = "the gain" if found.scenario.plant.inputs == 1 else "all inputs' gain"
    facts = [("Gain margins", f"stable from {lower} to {upper} times {gain}")]
    if sides := _open_sides(found):
        facts.append(("", f"the {' and the '.join(sides)} margin may be wider: the search ended"))
    return facts


def _margin_text(margin: GainMargin) -> str:
    return f"{margin.factor:.4g} ({20 * math.log10(margin.factor):+.3g} dB)"


def _open_sides(found: Check) -> list[str]:
    margins = found.gain_margins._asdict() if found.gain_margins else {}
    return [side for side, margin in margins.items() if not margin.is_edge]


def cases_record(found: Check) -> dict[str, Any]:
    record: dict[str, Any] = {}
    if found.exact:
        margins = found.gain_margins
        record["gain_margin_lower"] = margins and margins.lower.factor
        record["gain_margin_upper"] = margins and margins.upper.factor
        record["gain_margin_at_least"] = _open_sides(found)
    if found.cases:
        record["worst_case"] = worst_case(found.cases)
        record["worst_cost"] = found.exact and found.exact.predicted_cost
        record["cases"] = [
            {"name": case.name, **case.verdict.record(), "predicted_cost": case.predicted_cost}
            for case in found.cases
        ]
    return record
