"""The findings of `check` in plain words."""

from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.plant.model import LinearPlant
from lossyloop.readers.phrases import counted
from lossyloop.reports.checks.cases import case_facts, worst_case_facts
from lossyloop.reports.checks.lower_bound import bound_facts
from lossyloop.reports.checks.margins import margin_facts
from lossyloop.reports.checks.notes import check_notes
from lossyloop.reports.wording import Facts, time_unit, verdict
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.checking import Check, Drift


def check_facts(found: Check) -> Facts:
    """Section by section. One that has nothing to say gives no facts."""
    return [
        ("Stability", verdict(list(found.scenario.verdict.reasons))),
        *worst_case_facts(found),
        *_plant_facts(found),
        *_drift_facts(found.drift),
        *_link_facts(found.scenario),
        *_qp_facts(found),
        *bound_facts(found),
        *margin_facts(found),
        *case_facts(found),
        *_unstable_plant_facts(found),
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
    kinds = "{} decaying, {} on the unit circle, {} growing".format(*found.modes)
    facts = [
        ("Plant", _size_text(plant)),
        ("Modes", f"{kinds}; spectral radius {modes.spectral_radius:.6g}"),
        ("Reachability index", _reachability_text(modes.reachability_index)),
    ]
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
        f"solved every {counted(found.interval, 'step')}"
    )
    if lead := found.scenario.wiring.lead:
        text += f", for a start {counted(lead, 'step')} ahead"
    return [("Program", text)]


def _unstable_plant_facts(found: Check) -> Facts:
    scenario = found.scenario
    if not found.modes.growing or scenario.problem.modes.reachability_index is None:
        return []
    failure = (
        "with bounded inputs, noise and outages can topple an unstable plant under any "
        "controller: `lossyloop risk` says how soon"
    )
    if found.least_delivery is None:
        return [("Time to failure", failure)]
    link = "either link" if scenario.sensors else "the link"
    if not scenario.is_single:
        link = "the link of the commands"
    least = (
        f"no controller works if {link} delivers {100 * found.least_delivery:.4g}% or less, "
        "with independent losses; bursts need more"
    )
    return [("Least delivery", least), ("Time to failure", failure)]


def _reachability_text(index: int | None) -> str:
    if index is None:
        return "none: the inputs cannot reach every mode that does not decay"
    if index == 0:
        return "0: every mode decays by itself"
    return f"{index} (steps that the inputs need to steer the modes that do not decay)"
