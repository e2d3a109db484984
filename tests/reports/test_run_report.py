"""What a run's report draws and says, against the run's own steps and the link's draws."""

import json
import re
import shutil
from itertools import combinations, islice
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from pages import many_links, panels_and_text
from support import ROOT, example, paper, scenario_of

from lossyloop.launch import ScenarioError, load_run, run
from lossyloop.launch.draws import link_slots
from lossyloop.reports.figures.style import NARROW, WIDE, our_style
from lossyloop.reports.live.feed import Feed
from lossyloop.reports.runs.packets import ARRIVED, MISSED, OVERTAKEN, UNKNOWN
from lossyloop.scenario.examples import EXAMPLES
from lossyloop.study import check, report


def drawn(scenario=None, width=WIDE):
    """Runs a scenario if given one, and gives the figure's panels by title, and the page's text."""
    if scenario:
        run(scenario, out="here", in_process=True)
    return panels_and_text("here", width)


def line(axes, label):
    (found,) = [each for each in axes.lines if each.get_label().startswith(label)]
    return found.get_xydata().T


def key(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def shaded(axes, link):
    (shade,) = [each for each in axes.collections if each.get_gid() == link]
    return [(min(path.vertices[:, 0]), max(path.vertices[:, 0])) for path in shade.get_paths()]


def draws_of(scenario):
    """Whether the link carries each step's packet, and how many steps late."""
    slots = list(islice(link_slots(scenario, [0]), scenario.steps))
    return np.array([(slot.carried.item(), slot.lag.item()) for slot in slots]).T


def test_panels_hold_the_steps_against_seconds():
    limited = {"plant__x_max": [2, np.inf, 0.03, np.inf], "controller__limits": "ignore"}
    tracking = {"reference__track": ["position"], "reference__setpoint": [0.2]}
    scenario = example("cart-pole", run__steps=120, **limited, **tracking)
    panels, page = drawn(scenario)
    result = load_run("here")
    seconds = 0.02 * np.arange(120)
    for place, title in enumerate(["position [m]", "speed [m/s]", "angle [rad]", "rate [rad/s]"]):
        assert np.array_equal(line(panels[title], "true"), [seconds, result.states[:, place]])
        assert np.array_equal(line(panels[title], "estimate")[1], result.estimates[:, place])
    assert set(line(panels["position [m]"], "setpoint")[1]) == {0.2}
    assert np.array_equal(line(panels["force [N]"], "applied")[1, ::2], result.applied[:, 0])
    ages = line(panels["Age of the applied plan [s]"], "since")[1, ::2]
    assert np.array_equal(ages, 0.02 * result.plan_age, equal_nan=True)

    is_beyond = abs(result.states[:, 2]) > 0.03
    assert 0 < is_beyond.sum() < 120
    assert sorted(line(panels["angle [rad]"], "beyond")[0]) == list(seconds[is_beyond])
    assert f"angle in {is_beyond.sum()} of 120 steps" in page
    assert f">{abs(result.applied).max():.4g} N<" in page

    mean_so_far = line(panels["Cost"], "mean so far")[1]
    assert mean_so_far[-1] == pytest.approx(result.summary["average_cost"])
    assert line(panels["Cost"], "lower bound")[1, 0] == pytest.approx(check(scenario)["cost_limit"])


def test_outages_and_ages_follow_a_known_pattern():
    link = {"pattern": "1000110100001"}
    panels, page = drawn(paper(channel=link, controller__kind="ppc", run__steps=13))
    assert shaded(panels["x1"], "command") == [(1, 4), (8, 12)]
    assert "up to 4 steps" in page
    assert key(panels["Command packets"]) == ["delivered: 5", "lost or too late: 8"]
    ages = line(panels["Age of the applied plan [steps]"], "since")[1, ::2]
    assert list(ages[:11]) == [0, 1, 2, 3, 0, 0, 1, 0, 1, 2, 3]


def test_silence_is_no_loss():
    panels, _ = drawn(paper(plant__x0=0, noise__covariance=0))
    assert key(panels["Command packets"]) == ["not sent: 300"]


def test_a_long_run_keeps_its_extremes_in_a_small_figure():
    panels, _ = drawn(paper(run__steps=2_011, controller__kind="lqr"))
    heights = panels["x2"].collections[0].get_paths()[0].vertices[:, 1]
    states = load_run("here").states[:, 1]
    assert (heights.min(), heights.max()) == (states.min(), states.max())
    assert len(heights) < 3000


def test_a_report_is_made_of_a_stored_format_1_run():
    shutil.copytree(ROOT / "tests/data/format-1/run", "old")
    page = report("old").read_text()
    assert f"The average cost is {load_run('old').summary['average_cost']:.4g}" in page
    assert "<img" in page


def test_missing_steps_are_refused():
    run(paper(run__steps=9), out="here", in_process=True)
    rows = Path("here/steps.csv").read_text().splitlines(keepends=True)
    Path("here/steps.csv").write_text("".join(rows[:4] + rows[5:]))
    with pytest.raises(ScenarioError, match=r"not hold.* 9 steps"):
        report("here")


def test_an_edited_source_is_refused_and_not_drawn_as_another():
    run(paper(run__steps=9), out="here", in_process=True)
    path = Path("here/steps.csv")
    path.write_text(path.read_text().replace("packet", "Packet"))
    with pytest.raises(ScenarioError, match=r"source of step \d.*packet"):
        report("here")
    assert Feed(Path("here")).news("", -1)["status"] == "unreadable"


def assert_labels_are_apart(figure, monkeypatch):
    """Every text that is really drawn lies on the sheet, and touches no other."""
    boxes = []

    def note(renderer, pen, x, y, text, font, angle, **_):
        width, height, descent = renderer.get_text_width_height_descent(text, font, False)
        boxes.append((text, x, x + width, y - height + descent, y + descent))

    monkeypatch.setattr(RendererAgg, "draw_text", note)
    with our_style():
        FigureCanvasAgg(figure).draw()
    assert len(boxes) > 3 * len(figure.axes)
    for text, left, right, top, bottom in boxes:
        assert 0 <= left < right <= figure.bbox.width, text
        assert 0 <= top < bottom <= figure.bbox.height, text
    for a, b in combinations(boxes, 2):
        assert min(a[2], b[2]) <= max(a[1], b[1]) or min(a[4], b[4]) <= max(a[3], b[3]), (a, b)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_no_labels_overlap_in_an_example(name, monkeypatch):
    panels, _ = drawn(example(name, run__steps=40), NARROW)
    assert_labels_are_apart(panels["Cost"].figure, monkeypatch)


@pytest.mark.parametrize(("steps", "width"), [(1, WIDE), (200, NARROW)])
def test_no_labels_overlap_in_a_runaway_with_everything(steps, width, monkeypatch):
    scenario = scenario_of(
        [[3]],
        [1],
        plant__x0=5,
        plant__x_min=-0.00012345,
        plant__x_max=0.00023456,
        plant__states=["WWW $name^$ WWWWWW " * 4 + "[m]"],
        sensor={"covariance": 0.01, "channel": {"delivery": 0.3}},
        reference__setpoint=[0],
        controller__kind="lqr",
        run__steps=steps,
    )
    panels, _ = drawn(scenario, width)
    assert_labels_are_apart(panels["Cost"].figure, monkeypatch)


def test_packets_are_played_unless_lost_or_overtaken():
    scenario = example("cart-pole", run__steps=300, actuator__timing="ideal")
    panels, _ = drawn(scenario)
    carried, lags = draws_of(scenario)
    assert load_run("here").sent.all()
    assert key(panels["Command packets"])[0] == f"delivered: {carried.sum()}"
    arrivals = np.where(carried, np.arange(300) + lags, np.inf)
    is_played = [arrivals[step] < arrivals[step + 1 :].min(initial=300) for step in range(300)]
    fates = np.array(Feed(Path("here")).news("", -1)["fates"])
    assert list(fates == ARRIVED) == is_played
    assert set(fates[carried.astype(bool) & (arrivals >= 300)]) == {UNKNOWN}
    assert list(fates == MISSED) == list(carried == 0)
    assert set(fates[:-5]) == {ARRIVED, MISSED, OVERTAKEN}

    content = Path("here/steps.csv").read_bytes()
    feed = Feed(Path("here"))
    Path("here/summary.json").unlink()
    for end in [*range(0, len(content), 3000), len(content)]:
        Path("here/steps.csv").write_bytes(content[:end])
        piecewise = feed.news("", -1)["fates"]
    assert piecewise == list(fates)


def test_an_actuator_that_drops_late_plans_still_shows_the_others():
    late = {"channel__delay": 0.05, "channel__jitter": 0.1, "actuator__late": "drop"}
    scenario = paper(controller__kind="ppc", controller__lead=0, plant__dt=0.1, **late)
    result = run(scenario, out="here", in_process=True)
    fates = np.array(Feed(Path("here")).news("", -1)["fates"])
    assert (fates == ARRIVED).any()
    assert np.array_equal(fates == ARRIVED, result.source == "packet")


@pytest.mark.slow
def test_in_real_time_a_late_packet_is_filed_under_the_step_that_sent_it():
    link = {"channel__delivery": 0.8, "channel__delay": 0.125, "plant__dt": 0.05}
    scenario = paper(controller__kind="ppc", controller__horizon=10, run__steps=80, **link)
    run(scenario, out="here", realtime=True)
    assert json.loads(Path("here/summary.json").read_text())["realtime"]
    carried = draws_of(scenario)[0].astype(bool)
    fates = np.array(Feed(Path("here")).news("", -1)["fates"])
    assert not (fates[~carried] == ARRIVED).any()
    assert (fates[carried] == ARRIVED).mean() > 0.5  # a busy machine makes some overtake
    panels, page = drawn()
    counts = [f"played: {sum(fates == ARRIVED)}", f"lost or too late: {sum(~carried)}"]
    assert key(panels["Command packets"])[:2] == counts
    assert "overtaken" in page


def test_each_of_several_links_is_shown_by_name_with_its_own_packets():
    panels, page = drawn(many_links(3))
    result = load_run("here")
    names = list(many_links(3)["actuators"])
    is_lost = result.sent & ~result.delivered
    assert len(set(is_lost.sum(axis=0))) == 3
    labels = [label.get_text() for label in panels["Command packets"].get_yticklabels()]
    assert labels[:2] == names[:2]
    for name, lost, sent in zip(names, is_lost.sum(axis=0), result.sent.sum(axis=0), strict=True):
        assert re.search(rf">{name}</td><td[^>]*>{sent - lost}</td><td[^>]*>{lost}<", page)
    assert key(panels["Measurements"]) == ["on time: 60", "overdue: 20"]  # half of the slow one's

    news = Feed(Path("here")).news("", -1)
    assert (news["layout"]["actuators"], news["layout"]["sensors"]) == (names, ["fast", "slow"])
    assert np.array_equal(np.reshape(news["fates"], (3, -1)).T == MISSED, is_lost)


@pytest.mark.parametrize(("seed", "word"), [(0, "overtaken"), (1, "not played")])
def test_losses_are_not_claimed_from_draws_that_the_record_contradicts(seed, word):
    """As where a user's own program was the channel."""
    run(paper(plant__dt=1, channel__delay=1, run__steps=40), out="here", in_process=True)
    path = Path("here/scenario.toml")
    path.write_text(path.read_text().replace("seed = 0", f"seed = {seed}"))
    news = Feed(Path("here")).news("", -1)
    assert (news["fateNames"][OVERTAKEN], MISSED in news["fates"]) == (word, seed == 0)
