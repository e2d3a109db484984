"""The tables and figures of a sweep's report."""

from pathlib import Path

import pytest
from support import paper, scenario_of

from lossyloop.launch import load_scenario
from lossyloop.reports.figures.style import WIDE, our_style
from lossyloop.reports.figures.sweep import diverged_figure, metrics_figure
from lossyloop.reports.sweeps.labels import Labels
from lossyloop.reports.sweeps.tables import cells_table, differences_table
from lossyloop.study import report, sweep


@pytest.mark.parametrize("vary", [{}, {"channel.delivery": [0, 0.5], "run.steps": [5, 90]}])
@pytest.mark.slow
def test_odd_sweeps_have_reports(vary):
    sweep(
        paper(plant__A=[[2]], plant__B=[1], plant__x0=1, controller__Qf=1),
        vary,
        paths=1,
        out="here",
        jobs=1,
    )
    text = report("here").read_text()
    assert "no controller can work" in text
    assert "diverged" in text


def test_bars_of_three_paths_are_students():
    result = sweep(paper(run__steps=9), paths=3)
    (cell,), bars = result.cells, metrics_figure(result.result, "", WIDE).axes[0].collections[0]
    low, high = bars.get_segments()[0][:, 1]
    assert (high - low) / 2 == pytest.approx(4.3027 * cell["average_cost_stderr"], rel=1e-4)


@pytest.mark.slow
def test_diverged_paths_lead_tables_and_figures():
    scenario = scenario_of([[1.5]], [1], run__steps=80, controller__kind="mpc")
    vary = {"noise.covariance": [1e-6, 0.03], "controller.kind": ["mpc", "ppc"]}
    result = sweep(scenario, vary, paths=50, out="here", jobs=1)
    count = result.cells[2]["diverged"]
    assert result.cells[0]["diverged"] == 0 < count < 50
    header, rows = cells_table(result.result, ["average_cost"])
    assert header[2:4] == ["Diverged", "Average cost"]
    assert rows[2][2:4] == [f"{2 * count}% ({count} of 50)", "n/a"]
    assert "±" in rows[0][3]
    header, rows = differences_table(result.result, ["average_cost"])
    assert (header[3], rows[1][4]) == ("Diverged", "n/a")
    shares = diverged_figure(result.result, "noise.covariance", WIDE).axes[0].lines[0].get_ydata()
    assert list(shares) == [0, 2 * count]
    assert metrics_figure(result.result, "noise.covariance", WIDE).axes[0].get_ylim()[1] < 1e3
    html = report("here").read_text()
    assert html.index("aths diverged with") < html.index("<img")
    assert html.index('<img alt="The share of paths that diverged"') < html.index("Each metric")


def test_files_with_alike_names_get_a_line_each():
    files = [f"measurements/{day}/office-ping.txt" for day in ("monday", "friday")]
    for name, pattern in zip(files, ("1 0 1", "1 0 0"), strict=True):
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text(pattern)
    vary = {"channel.file": files, "noise.covariance": [1, 2]}
    result = sweep(paper(channel={"pattern": [1]}, run__steps=9), vary, paths=2, jobs=1)
    lines = metrics_figure(result.result, "noise.covariance", WIDE).axes[0].containers
    assert [list(line[0].get_xdata()) for line in lines] == [[1, 2], [1, 2]]
    assert "monday" in lines[0].get_label()
    assert "friday" in lines[1].get_label()


@pytest.mark.parametrize(
    "values",
    [
        [1, "1"],
        [[1] * 20 + [middle] + [1] * 20 for middle in (2, 3)],
        [f"{first}{'x' * 30}{middle}{'x' * 30}{first}" for first in "ab" for middle in "cd"],
        ["x" * 40, "x" * 41],
    ],
)
def test_values_that_differ_never_share_a_label(values):
    labels = Labels({"key": values})
    assert len({labels.of("key", value) for value in values}) == len(values)


@our_style()
def test_long_tick_labels_leave_the_panels_their_height():
    def drawn(weights):
        scenario = load_scenario(None, {"run.steps": 6})
        figure = metrics_figure(
            sweep(scenario, {"controller.Q": weights}, paths=2, jobs=1).result, "controller.Q", WIDE
        )
        figure.draw_without_rendering()
        return figure, figure.axes[0].get_window_extent().height

    _, usual = drawn([1, [1, 2, 3]])
    _, slanted = drawn([[100, 200, 3000], [100, 200, 4000]])
    figure, numbered = drawn([[1.00001, 1.00001, 10.00001], [1.00001, 1.00001, 20.00001]])
    assert min(slanted, numbered) > 0.9 * usual
    assert "#2: [1.00001, 1.00001, 20.00001]" in [
        each.get_text() for each in figure.legends[0].texts
    ]
