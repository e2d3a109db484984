"""Scenarios: what is accepted, what is refused, and what `check` says."""

from pathlib import Path

import numpy as np
import pytest
from support import BURSTY, cli, cli_json, example, paper, rotation, scenario_of, sets

from lossyloop.launch import ScenarioError, load_run, load_scenario, run
from lossyloop.scenario.examples import EXAMPLES, example_text
from lossyloop.study import check

ROD = 900 * (np.eye(80, k=1) + np.eye(80, k=-1) - 2 * np.eye(80))
CART_POLE = [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 21, 0]], [0, 1, 0, -2]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"plant.B": [[0.16, 0.14, 1]]}, "plant.B .*1 by 3.*3 rows.*transposed"),
        ({"plant.A": [[1, 2, 3], [4, 5, 6]]}, "plant.A .*2 by 3.*square"),
        ({"plant.A": [[1, 2], [3]]}, "plant.A .*2 entries in row 1 but 1 in row 2"),
        ({"plant.A": "[1 x; 0 1]"}, "plant.A .*'x', which is not a number"),
        ({"plant.A": "[0,5 0,1; 0 1]"}, "plant.A .*Use decimal points"),
        ({"plant.A": np.eye(3) * 1j}, "plant.A .*is complex"),
        ({"plant.x0": [1, 2]}, "plant.x0 .*list of 2.*3 entries"),
        ({"plant.x0": [1, float("nan"), 2]}, r"plant.x0 .*NaN at \(2\).*finite"),
        ({"plant.x0": [1, True, 2]}, "plant.x0 .*holds True"),
        ({"plant.u_max": 0}, "plant.u_max .*above 0"),
        ({"plant.u_max": None}, "plant.u_max .*is missing"),
        ({"plant.continuous": True}, "plant.dt is missing"),
        ({"plant.continuous": "yes"}, "plant.continuous .*true or false"),
        ({"plant.umax": 1}, "plant.umax .*Did you mean u_max"),
        ({"require.max_rms": 1}, "Did you mean max_tracking_rms. Known here: max_cost"),
        ({"uncertainty.dead_time": 1}, r"models = \[\{ dead_time"),
        ({"plant.a": 1}, "plant.a .*Did you mean A"),
        ({"controler.mu": 1}, "controler .*Did you mean controller"),
        ({"run.horizon": 1}, r"run.horizon .*belongs under \[controller\]"),
        ({"noise": {}}, "noise.covariance is missing"),
        ({"noise.kind": "gausian"}, 'noise.kind .*Did you mean "gaussian"'),
        ({"noise.covariance": -1}, "noise.covariance .*indefinite"),
        ({"channel": {}}, "channel.delivery is missing"),
        ({"channel": 0.5}, "channel .*must be a table"),
        ({"channel.delivery": 50}, "channel.delivery .*is 50.*from 0 to 1.*write 0.5"),
        ({"channel.delivery_good": 1}, "delivery_good .*no effect on a bernoulli link"),
        ({"channel": BURSTY | {"good_to_bad": 0, "bad_to_good": 0}}, "bad_to_good is 0"),
        ({"channel": {"pattern": [1, 2]}}, "channel.pattern is .*1 for delivered"),
        ({"channel.delay": 0.1}, "channel.delay .*needs plant.dt"),
        ({"controller.Q": [1e9, -1e4, 1]}, "controller.Q .*indefinite.*semidefinite"),
        ({"controller.Q": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "Q .*least eigenvalue is -1"),
        ({"controller.Q": np.triu(np.ones((3, 3)))}, "controller.Q .*must be symmetric"),
        ({"controller.Qf": "ricatti"}, 'controller.Qf .*Did you mean "riccati"'),
        ({"controller.R": 0}, "controller.R .*singular.*positive definite"),
        ({"controller.mu": -1}, "controller.mu .*0 or more"),
        ({"controller.zeta": 5}, "controller.zeta .*is 5.*below 4.8232"),
        ({"controller.horizon": 2}, "controller.horizon .*is 2,.*index 3"),
        ({"controller.interval": 2}, "controller.interval .*is 2,.*index 3"),
        ({"controller.interval": 5}, "controller.interval .*at most the horizon, 4"),
        ({"controller.horizon": 201}, "controller.horizon .*from 1 to 200"),
        ({"controller.assumes.delivery": 2}, "controller.assumes.delivery .*probability"),
        ({"run.steps": 1.5}, "run.steps .*whole number"),
    ],
)
def test_errors_name_the_file_the_key_and_the_mend(overrides, message):
    Path("mine.toml").write_text(example_text("paper"))
    with pytest.raises(ScenarioError, match=f"^mine.toml: .*{message}"):
        load_scenario("mine.toml", overrides)


def test_limits_are_refused_before_any_large_allocation(monkeypatch):
    from scipy.sparse import eye_array

    monkeypatch.setattr("lossyloop.scenario.kinds.controller.analyse", pytest.fail)
    with pytest.raises(ScenarioError, match="limit of 500 states"):
        scenario_of(eye_array(10**6), [1])
    with pytest.raises(ScenarioError, match="limit is 50 inputs"):
        scenario_of([[1]], np.ones((1, 51)))
    with pytest.raises(ScenarioError, match=r"decision variables; the limit is 200,000.*memory"):
        scenario_of(np.eye(100), np.ones((100, 5)), controller__horizon=40)
    with Path("huge.toml").open("wb") as file:
        file.truncate(257 * 10**6)
    with pytest.raises(ScenarioError, match="limit of 256 MB"):
        load_scenario("huge.toml")


def test_ways_to_write_the_same_scenario():
    plain = scenario_of([[1, 0.1], [0, 0.9]], [[0], [2]], controller__Q=[[2, 0], [0, 2]])
    for A, B, Q in [
        ("[1 0.1; 0 0.9]", [0, 2], 2),
        ("[1, .1  % first row\n 0, 9e-1];", "[0 2]'", [2, 2]),
        (np.array([[1, 0.1], [0, 0.9]]), "[0; 2]", "[2 2]"),
    ]:
        spelt = scenario_of(
            A, B, controller__Q=Q, controller__protocol="TP2", controller__Qf="Riccati"
        )
        assert spelt.table == plain.table


def test_rounding_in_a_weight_is_accepted():
    direction = np.array([[1 / 3], [2 / 7], [-1.0]])
    Q = np.round(direction @ direction.T, 8) + np.triu(np.full((3, 3), 1e-13))
    assert np.linalg.eigvalsh(Q).min() < -1e-10
    cleaned = paper(controller__Q=Q).problem.Q
    assert cleaned == pytest.approx(Q, abs=1e-7)
    assert np.linalg.eigvalsh(cleaned).min() > -1e-14


def test_defaults_follow_an_override():
    doubled = load_scenario(paper(), {"plant.u_max": 30})
    assert doubled.problem.zeta == pytest.approx(2 * paper().problem.zeta)


def test_the_design_law_is_the_links_own_unless_another_is_assumed():
    assert paper(channel={"pattern": [1, 0, 0, 0]}).problem.deliveries[0] == 0.25
    assuming = paper(controller__assumes=BURSTY)
    assert assuming.problem.deliveries[0] == pytest.approx(0.58)
    assert assuming.link.losses.mean_delivery == 0.5
    assert "assumes" in assuming.warning


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (scenario_of([[1, 0.1], [0, 1]], [0.005, 0.1]), "Jordan block"),
        (
            scenario_of(*CART_POLE, plant__continuous=True, plant__dt=0.02, plant__u_max=50),
            "unstable",
        ),
        (scenario_of(1.0004 * rotation(0.5), [0, 1]), "spectral radius 1.0004"),
        (scenario_of([[0, -1, 0], [1, 0, 0], [0, 0, 0.5]], [0, 0, 1]), "unreachable"),
        (paper(channel=BURSTY), "bursty"),
        (paper(channel__delivery=0), "delivers no packet"),
        (paper(channel__ack_delivery=0.9), "ACKs are not reliable"),
        (paper(controller__drift="off"), "drift constraint is off"),
        (paper(controller__kind="mpc"), "no drift constraint"),
    ],
)
def test_outside_the_guarantee_it_runs_with_one_warning(scenario, cause, caplog):
    found = check(scenario)
    assert not found["guaranteed"]
    assert cause in " ".join(found["reasons"])
    assert run(load_scenario(scenario, {"run.steps": 30}), in_process=True).summary["steps"] == 30
    (warning,) = (each for each in caplog.messages if "not guaranteed" in each)
    assert cause in warning


def test_check():
    found = cli_json("check")
    assert (found["states"], found["inputs"], found["reachability_index"]) == (3, 1, 3)
    assert (found["guaranteed"], found["reasons"]) == (True, [])
    assert (found["spectral_radius"], found["zeta_max"]) == pytest.approx((1, 4.8232), abs=5e-5)
    assert "3 on the unit circle" in cli("check").stdout


@pytest.mark.parametrize(
    "A", [[[0, 1], [-4, -0.2]], [[-0.02, 0.04], [0, -0.04]], CART_POLE[0], ROD]
)
def test_a_continuous_matrix_given_as_discrete_gets_a_hint(A):
    assert "plant.continuous = true" in scenario_of(A, np.ones(len(A))).warning
    assert "continuous" not in scenario_of(A, np.ones(len(A)), plant__continuous=False).warning


@pytest.mark.parametrize("mode", [[], ["--in-process"]])
def test_a_diverging_run_stops_cleanly(mode):
    unstable = sets(plant__A="[3]", plant__B="[1]", plant__x0=50, controller__Qf=1)
    done = cli("run", "--out", "here", *mode, *unstable, status=1)
    assert "diverged" in done.stderr
    result = load_run("here")
    assert result.summary["diverged"]
    assert 10 < result.summary["steps"] == len(result.states) < 30
    assert Path("here/report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_runs(name):
    result = run(example(name), in_process=True)
    assert (result.summary["status"], result.summary["solver_fallbacks"]) == ("completed", 0)
    assert not result.summary.get("limit_violation_percent")
    reference = result.scenario.setting.reference
    if reference:
        reached = reference.track @ result.scenario.plant.padded(result.states[-50:].mean(axis=0))
        assert reached == pytest.approx(reference.setpoints[-1], rel=0.01, abs=0.1)
    elif name not in ("cart-pole", "platoon", "vehicle"):  # whose noise outweighs its x0
        assert (result.states[100:] ** 2).sum(axis=1).mean() < (result.states[0] ** 2).sum() / 2
    unproven = ("paper-bursty", "cart-pole", "servo", "dc-motor", "pendulum", "tanks")
    unproven += ("platoon", "vehicle")
    assert bool(result.scenario.reasons) == (name in unproven)
    assert len(result.scenario.notes) == (result.scenario.truth is not None)


def test_init_writes_the_code_of_an_example_and_keeps_the_users():
    Path("rig").mkdir()
    cli("init", "tanks", "--out", "rig/first.toml")
    assert load_scenario("rig/first.toml").plant.states == 4
    Path("rig/tanks.py").write_text("mine")
    assert "tanks.py is taken" in cli("init", "tanks", "--out", "rig/next.toml", status=2).stderr
    assert Path("rig/tanks.py").read_text() == "mine"
    assert not Path("rig/next.toml").exists()


def test_init_keeps_an_existing_file():
    Path("paper.toml").write_text("mine")
    assert "exists already" in cli("init", "paper", status=2).stderr
    assert Path("paper.toml").read_text() == "mine"


def test_the_masses_oscillate_at_their_natural_frequencies():
    Path("masses.toml").write_text(example_text("masses"))
    eigenvalues = np.linalg.eigvals(load_scenario("masses.toml").plant.A)
    frequencies = 2 * np.sin(np.pi * np.arange(1, 4) / 8)
    assert abs(eigenvalues) == pytest.approx(1)
    assert sorted(np.angle(eigenvalues))[3:] == pytest.approx(0.5 * frequencies)
