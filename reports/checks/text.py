"""The findings of `check` in plain words."""

from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.plant.model import LinearPlant
from lossyloop.readers.phrases import counted
from lossyloop.reports.cases.text import scope_text
from lossyloop.reports.checks.cases import case_facts, worst_case_facts
from lossyloop.reports.checks.lower_bound import bound_facts, key_bound_facts
from lossyloop.reports.checks.margins import margin_facts
from lossyloop.reports.checks.notes import check_notes
from lossyloop.reports.wording import Facts, listed_facts, reason_facts, time_unit
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.checking import Check, Drift


def key_facts(found: Check) -> Facts:
    """The few figures behind the answer, and all that casts doubt on them."""
    scenario = found.scenario
    return [
        *_plant_facts(found),
        *(_drift_range_facts(found) if found.drift else []),
        *([] if scenario.is_single else _link_facts(scenario)),
        *worst_case_facts(found),
        *key_bound_facts(found),
        *margin_facts(found, verbose=False),
        *listed_facts("Cases", scope_text(len(found.cases)) if found.cases else []),
        *_least_delivery_facts(found),
        *(("Note", note) for note in check_notes(found)),
    ]


def check_facts(found: Check) -> Facts:
    """All of them, section by section. One that has nothing to say gives no facts."""
    return [
        *reason_facts(found.scenario.reasons),
        *worst_case_facts(found),
        *_plant_facts(found),
        *_drift_range_facts(found),
        *_drift_facts(found.drift),
        *_link_facts(found.scenario),
        *_qp_facts(found),
        *bound_facts(found),
        *margin_facts(found, verbose=True),
        *case_facts(found),
        *_least_delivery_facts(found),
        *(("Note", note) for note in check_notes(found)),
    ]


def _size_text(plant: LinearPlant) -> str:
    core = plant.core
    text = f"{counted(core.states, 'state')}, {counted(plant.inputs, 'input')}"
    if core.dead_time is not None:
        text += f", a dead time of {core.dead_time.max():g} s"
    if plant.states > core.states:
        text += f"; {plant.states} states as it is sampled"
    return text


def _plant_facts(found: Check) -> Facts:
    plant, modes = found.scenario.problem.plant, found.scenario.problem.modes
    counts = zip(found.modes, ("decaying", "on the unit circle", "growing"), strict=True)
    kinds = ", ".join(f"{count} {kind}" for count, kind in counts if count)
    return [
        ("Plant", _size_text(plant)),
        ("Modes", f"{kinds}; spectral radius {modes.spectral_radius:.6g}"),
    ]


def _drift_range_facts(found: Check) -> Facts:
    """Only for a kind that has a drift constraint."""
    if not found.scenario.kind.uses_drift:
        return []
    index = found.scenario.problem.modes.reachability_index
    facts = [("Reachability index", _reachability_text(index))]
    if found.zeta_max is not None:
        used = f"; {found.drift.zeta:.5g} is used" if found.drift else ""
        facts.append(("Range of zeta", f"0 to {found.zeta_max:.5g}{used}"))
    return facts


def _drift_facts(drift: Drift | None) -> Facts:
    if drift is None:
        return []
    steps = counted(drift.drift_interval, "step")
    radii = f"radius {drift.radius:.5g}, epsilon {drift.epsilon:.3g}"
    if drift.guard_radius:
        radii += f", guard_radius {drift.guard_radius:.5g}"
    return [
        ("Drift", f"inward by {drift.drift_margin:.5g} every {steps}, beyond the radii"),
        ("Radii", radii),
    ]


def _link_facts(scenario: Scenario) -> Facts:
    wiring, dt, facts = scenario.wiring, scenario.plant.dt, []
    for table, link in zip(scenario.actuators, scenario.command_links, strict=True):
        facts.append((f"Link to {table.name}" if table.name else "Link", _link_text(link, dt)))
    if medium := wiring.medium:
        slots = counted(medium.slots, "slot")
        facts.append(("Medium", f"{slots} a step, by {medium.schedule.replace('-', ' ')}"))
    for sensing in wiring.sensors:
        label = f"Sensor {sensing.name}".strip()
        facts.append((label, _sensor_text(sensing, scenario)))
        facts.append((f"{label} link", _link_text(sensing.link, dt)))
    timed = [link for link in scenario.command_links if isinstance(link, ExactLink)]
    if timed:
        shortest = min(link.total_delays.shortest for link in timed)
        arrival = _span(shortest, max(link.total_delays.longest for link in timed), dt)
        text = f"exact: a command arrives {arrival} after its sample"
        if planned := wiring.lead + wiring.phase:
            text += f"; plans start at {_span(planned, planned, dt)}"
        facts.append(("Timing", text))
    return facts


def _sensor_text(sensing: Sensing, scenario: Scenario) -> str:
    outputs = counted(len(sensing.sensor.C), "output")
    if sensing.period > 1:
        outputs += f", every {_span(sensing.period, sensing.period, scenario.plant.dt)}"
    if scenario.wiring.direct:
        return f"{outputs}; used unfiltered"
    is_exact = sensing.sensor.is_exact and sensing.period == 1
    return f"{outputs}; the state is known {'exactly' if is_exact else 'through a Kalman filter'}"


def _span(shortest: float, longest: float, dt: float | None) -> str:
    """From steps."""
    unit, length = time_unit(longest * (dt or 1))
    ends = (f"{steps * ((dt or 1) / length):.4g}" for steps in (shortest, longest))
    return f"{' to '.join(dict.fromkeys(ends))} {unit}"


def _link_text(link: LinkModel, dt: float | None) -> str:
    delivery = link.effective_losses.mean_delivery
    share = f"{100 * delivery:.4g}% of packets"
    if isinstance(link, ExactLink | ExactSensorLink) and delivery:
        longest_transit = link.longest_transit + (link.reorder > 0)
        transit = _span(link.shortest_transit, longest_transit, dt)
        return f"{share} arrive, " + (
            f"{transit} after they are sent" if longest_transit else "at once"
        )
    longest = counted(link.longest_lag, "step")
    if not (delivery and link.longest_lag):
        return f"{share} arrive in time"
    if link.shortest_lag == link.longest_lag:
        return f"{share} arrive, {longest} after they are sent"
    return (
        f"{share} arrive, {link.shortest_lag} to {longest} after they are sent "
        f"(median {link.lag_quantile(0.5)})"
    )


def _qp_facts(found: Check) -> Facts:
    if not found.variables:
        return []
    text = (
        f"{counted(found.variables, 'variable')}, horizon {found.scenario.problem.horizon}, "
        f"solved every {counted(found.interval, 'step').removeprefix('1 ')}"
    )
    if lead := found.scenario.wiring.lead:
        text += f", for a start {counted(lead, 'step')} ahead"
    return [("QP", text)]


def _least_delivery_facts(found: Check) -> Facts:
    if found.least_delivery is None:
        return []
    link = "either link" if found.scenario.sensors else "the link"
    if not found.scenario.is_single:
        link = "the command link"
    least = f"over {100 * found.least_delivery:.4g}% on {link}, for any controller"
    return [("Least delivery", f"{least}; bursts need more")]


def _reachability_text(index: int | None) -> str:
    if index is None:
        return "none: the inputs cannot reach every mode that does not decay"
    if index == 0:
        return "0: every mode decays by itself"
    return f"{index} (steps needed to steer the modes that do not decay)"
