"""The statistics of a sweep, on arrays whose truth is known."""

import math

import numpy as np
import pytest
from scipy import stats
from support import scenario_of

from lossyloop.channel.laws import TraceLoss, bernoulli, gilbert_elliott
from lossyloop.channel.link import LinkModel
from lossyloop.study.analysis.bounds.ages import ReplayedAges
from lossyloop.study.analysis.bounds.feedback import PERFECT_LINK, Feedback
from lossyloop.study.analysis.lower_bound import Regulator
from lossyloop.study.estimates import peaks, settling, tails
from lossyloop.study.estimates.settling import Trend
from lossyloop.study.estimates.statistics import (
    AVERAGED,
    Estimate,
    Mean,
    Sample,
    estimates,
    metric_matrix,
    t_factor,
)


def sample_of(rows):
    sample = Sample()
    sample.add(np.array(rows, float))
    return sample


def known(means, stderrs, count=100):
    mean = Mean()
    mean.merge(count, np.array(means, float), np.square(stderrs) * count * (count - 1))
    return mean


def peak_of(squares, warmup=0):
    return peaks.crossed_peak(*map(sample_of, (squares, squares[::2], squares[1::2])), warmup)


def test_students_t_from_the_tables():
    assert [t_factor(n) for n in (2, 3, 11, 10**6)] == pytest.approx(
        [12.706, 4.303, 2.228, 1.96], abs=1e-3
    )
    assert t_factor(11, 0.99) == pytest.approx(3.169, abs=1e-3)
    assert math.isnan(t_factor(1))


def test_moments_gathered_in_pieces_are_scipys():
    rows = 1e4 + np.random.default_rng(0).exponential(size=(57, len(AVERAGED)))
    sample = Sample()
    for piece in np.split(rows, [1, 5, 40]):
        sample.add(metric_matrix(dict(zip(AVERAGED, piece.T, strict=True), diverged=piece[:, 0])))
    fields = estimates(sample)
    assert [fields[name].value for name in AVERAGED] == pytest.approx(rows.mean(axis=0), rel=1e-12)
    assert [fields[name].stderr for name in AVERAGED] == pytest.approx(stats.sem(rows))
    assert sample.skewness == pytest.approx(stats.skew(rows))
    assert np.isnan(sample_of([[1]]).stderr).all()
    assert "solver_fallbacks" not in fields
    assert "solves" in fields


def test_each_half_is_measured_where_the_other_peaks():
    squares = np.array([[99, 1, 9, 2], [99, 3, 4, 8], [99, 1, 7, 6], [99, 1, 5, 7], [99, 1, 9, 1]])
    crossed = [2, 4, 6, 5, 1]
    assert peak_of(squares, 1) == pytest.approx((np.mean(crossed), stats.sem(crossed)))
    assert peak_of(squares) == pytest.approx((99, 0))
    assert peaks.largest_mean(np.array([1, 3, 2]), np.array([4, 5, 6])) == (3, 5)


def test_a_step_that_is_known_well_is_not_overlooked():
    even, odd = known([0, 9, 10, 1], [0, 1, 1, 1], 5), known([0, 9, 1, 10], [0, 1, 1, 1], 5)
    whole = known([50, 9, 5.5, 5.5], [0, 0.1, 1, 1], 10)
    lower_bound = 9 - 0.1 * stats.t.ppf(1 - 0.025 / 3, 9)
    assert peaks.crossed_peak(whole, even, odd, 1).value == pytest.approx(lower_bound)


@pytest.mark.parametrize("shape", ["flat", "hump", "ripple"])
def test_the_bound_is_unbiased_and_its_interval_covers(shape):
    steps = np.arange(250)
    curve = {
        "flat": np.ones(250),
        "hump": 0.2 + 0.8 * (abs(steps - 100) < 20),
        "ripple": 0.5 + 0.5 * (steps % 3 == 0),
    }[shape]
    rng = np.random.default_rng(1)
    found = [peak_of(curve * rng.standard_normal((100, 250)) ** 2) for _ in range(200)]
    values, stderrs = np.array(found).T
    assert values.mean() == pytest.approx(1, abs=3 * stats.sem(values))
    assert 0.89 <= np.mean(abs(values - 1) <= t_factor(100) * stderrs) <= 0.99


@pytest.mark.parametrize(
    ("means", "peak", "unclear"),
    [
        ([10, 10, 14, 10, 10], 10, True),
        ([10, 10, 14, 10, 10], 13.1, False),
        ([10, 10, 14, 10, 10], 12.9, True),
        ([10, 10, 12.5, 10, 10], 10, False),
        ([11.4, 10, 10, 10, 10], 10, True),
        ([11.2, 10, 10, 10, 10], 10, False),
    ],
)
def test_a_peak_is_unclear_if_a_step_stands_out_above_its_interval(means, peak, unclear):
    # Thirty more steps raise the evidence that is asked of any but the first.
    stderrs = [0.5, 1, 1, 1, 1] + [1] * 30
    whole = known([99, *means] + [10] * 30, [0, *stderrs])
    assert peaks.is_unclear(Estimate(peak, 0.5), whole, 1) == unclear


def test_a_peak_without_noise_is_clear():
    assert not peaks.is_unclear(Estimate(3 - 1e-15, 0), known([3, 2, 1], [0, 0, 0]), 0)


@pytest.mark.parametrize(
    ("peak", "stderrs", "too_few"),
    [
        (Estimate(10, 1), [0, 0, 2.1], True),
        (Estimate(10, 1), [1.9, 1.9, 9], False),
        (Estimate(10, 1), [0, 0, 0], False),
        (Estimate(10, 1e-12), [0, 5, 5], False),
    ],
)
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_peak_needs_precise_means(peak, stderrs, too_few, unit):
    scaled = Estimate(peak.value * unit, peak.stderr * unit)
    assert (
        tails.too_few_for_peak(scaled, np.full(3, 10 * unit), unit * np.array(stderrs)) == too_few
    )


@pytest.mark.parametrize(
    ("trend", "error", "warmup", "doubt"),
    [
        (Trend(0.009, 0.049), 0, 9, None),
        (Trend(0.011, 0), 0, 9, "short_run"),
        (Trend(-0.011, 0), 0, 9, "short_run"),
        (Trend(0.029, 0), 0.03, 9, None),
        (Trend(0.031, 0), 0.03, 9, "short_run"),
        (Trend(0.051, 0), 0.5, 9, "short_run"),
        (Trend(0.009, 0), math.nan, 9, None),
        (Trend(0.6, 0), 0, 0, "transient"),
        (Trend(-0.049, 0), 0, 0, "transient"),
        (Trend(-0.051, 0), 0, 0, "short_run"),
        (Trend(0, 0.051), 0, 0, "short_run"),
        (Trend(0, -0.051), 0, 0, "short_run"),
    ],
)
def test_what_counts_as_too_short(trend, error, warmup, doubt):
    assert settling.judge([Trend(0, 0), trend], error, warmup) == doubt


def test_a_trend_is_what_chance_cannot_explain():
    noise = np.random.default_rng(0).standard_normal((400, 4))

    def trend(quarters):
        return settling.measured_trend(sample_of(settling.trend_columns(quarters + noise)))

    assert trend([10, 10, 10.1, 10.1]) == (0, 0)
    assert trend([10, 10, 10, 10.6]).late == pytest.approx(0.06, abs=0.02)
    assert trend([400, 300, 100, 200]) == pytest.approx((0.2, -0.4), abs=1e-3)
    assert settling.measured_trend(sample_of(np.zeros((3, 3)))) == (0, 0)


@pytest.mark.parametrize(("delivery", "x0"), [(0.9, [0, 0]), (0.9, [3, -2]), (0, [0, 1])])
def test_the_ideal_trend_against_a_step_by_step_sum(delivery, x0):
    from scipy.linalg import solve_discrete_are

    A, B = np.array([[0.97, 0.1], [0, 0.9]]), np.array([[0], [0.05]])
    scenario = scenario_of(
        A, B, plant__x0=x0, channel__delivery=delivery, run__steps=23, controller__R=2
    )
    B = B * (delivery > 0)
    P = solve_discrete_are(A, B, np.eye(2), 2)
    K = B.T @ P @ A / (2 + B.T @ P @ B)
    moment, costs = np.outer(x0, x0), []
    for _ in range(23):
        costs.append(np.trace((np.eye(2) + 2 * K.T @ K) @ moment))
        moment = (A - B @ K) @ moment @ (A - B @ K).T + 0.01 * np.eye(2)
    steady, counted, late = 0.01 * np.trace(P), np.mean(costs[6:]), np.mean(costs[14:])
    expected = (np.array([counted, late]) - steady) / max(steady, counted)
    assert settling.ideal_trend(scenario, 6) == pytest.approx(expected)


def test_there_is_no_ideal_trend_without_a_finite_cost_above_zero():
    assert settling.ideal_trend(scenario_of([[1]], [1], channel__delivery=0), 0) == (0, 0)
    assert settling.ideal_trend(scenario_of([[1]], [1], noise__covariance=0), 0) == (0, 0)


@pytest.mark.parametrize(("margin", "wild"), [(0.99, False), (1.01, True)])
def test_outages_are_wild_once_the_third_moment_is_infinite(margin, wild):
    regulator, rate = Regulator(scenario_of([[1.2]], [1])), margin / 1.2**6
    assert tails.has_wild_outages(regulator, bernoulli(1 - rate)) == wild
    assert tails.has_wild_outages(regulator, gilbert_elliott(1, 0, 0.01, 1 - rate)) == wild
    assert tails.has_wild_outages(regulator, gilbert_elliott(1, 0.5, 0.01, 1 - 2 * rate)) == wild
    assert not tails.has_wild_outages(regulator, gilbert_elliott(1, 0, 0, 0.01))


def test_a_mode_that_decays_or_gets_no_noise_makes_no_outage_wild():
    assert not tails.has_wild_outages(Regulator(scenario_of([[0.99]], [1])), bernoulli(0))
    quiet = scenario_of(np.diag([2, 0.5]), np.eye(2), noise__covariance=[0, 1])
    assert not tails.has_wild_outages(Regulator(quiet), bernoulli(0.5))


def test_bursts_that_the_paths_seldom_meet():
    def unseen(losses, *sample):
        regulator = Regulator(scenario_of([[1]], [1]))
        return tails.has_unseen_bursts(
            regulator, Feedback({"channel": LinkModel(losses)}), "channel", *sample
        )

    rare = gilbert_elliott(1, 0, 1e-4, 0.01)
    # A path starts in a burst with chance 0.0099, and enters one 0.0099 times in 100 steps.
    # Bursts add 0.01 * 0.0099 / 0.01 to the cost.
    assert unseen(rare, 1500, 100, 0.0098)
    assert not unseen(rare, 1530, 100, 0.0098)
    assert not unseen(rare, 1500, 100, 0.01)
    assert not unseen(bernoulli(0.5), 2, 10, 0)
    rarely_good = gilbert_elliott(1, 0.5, 0.01, 1e-4)
    assert unseen(rarely_good, 100, 100, 1e-5)


@pytest.mark.parametrize(
    ("paths", "outliers", "expected"),
    [(3, 1, False), (5, 1, False), (6, 1, False), (7, 1, True), (120, 9, True), (120, 10, False)],
)
def test_a_few_paths_that_decide_a_mean(paths, outliers, expected):
    column = 1.0 * (np.arange(paths) < outliers)
    sample = sample_of(np.column_stack([column, -column, 1e-9 * column, 0 * column]))
    assert tails.skewed(sample, np.full(4, 1e-6)) == [expected, expected, False, False]


def test_a_suspected_step_is_taken_if_it_is_higher():
    whole = known([10, 12, 12], [0.1, 0, 3], 11)
    assert peaks.with_suspect(Estimate(11, 2), whole, 0) == (11, 2)
    assert peaks.with_suspect(Estimate(9, 2), whole, 1) == pytest.approx(
        (12, 2 - 3 / 2.228), abs=1e-3
    )
    assert peaks.with_suspect(Estimate(9, 2), whole, 2) == pytest.approx((12, 3))


def after_longest_outage(pattern, warmup, steps):
    ages = ReplayedAges(LinkModel(TraceLoss(pattern)), PERFECT_LINK, steps)
    return peaks.after_greatest_age(ages.mean_ages(), warmup)


@pytest.mark.parametrize(
    ("warmup", "steps", "step"), [(0, 9, 5), (6, 9, 8), (6, 20, 14), (0, 5, 4)]
)
def test_the_step_after_the_longest_outage(warmup, steps, step):
    pattern = np.array([1, 1, 0, 0, 0, 1, 1, 0, 1], bool)
    assert after_longest_outage(pattern, warmup, steps) == step


@pytest.mark.parametrize(("x0", "high"), [(0, False), (1.85, False), (1.87, True)])
def test_whether_x0_still_shows(x0, high):
    # At step 2 the mean square is 1.25 + x0^2 / 16. It settles at 4 / 3.
    scenario = scenario_of([[0.5]], [1], plant__x0=x0, noise__covariance=1, channel__delivery=0)
    assert settling.starts_high(scenario, 2) == high
    assert not settling.starts_high(scenario_of([[1]], [1], channel__delivery=0), 0)


@pytest.mark.parametrize(("warmup", "steps", "terms"), [(29, 100, 64), (30, 100, 128)])
def test_outages_that_a_run_is_too_short_to_hold(warmup, steps, terms):
    scenario = scenario_of(
        [[1]], [1], channel__delivery=0.01, run__steps=steps, noise__covariance=1e-6
    )
    missing = -99 * 0.99**terms / (99 + (1 + 5**0.5) / 2)
    assert settling.outage_trend(scenario, warmup) == pytest.approx((missing, missing))
    for other in ({"channel": {"pattern": "1" + "0" * 999}}, {"noise__covariance": 0}):
        assert settling.outage_trend(scenario_of([[1]], [1], **other), 0) == (0, 0)
    assert settling.outage_trend(scenario_of([[2]], [1]), 0) == (0, 0)


def test_the_step_after_a_single_loss():
    assert after_longest_outage(np.array([1, 1, 0, 1], bool), 0, 4) == 3


def test_a_trend_is_measured_within_each_path():
    columns = settling.trend_columns(np.array([[6, 1, 2, 3], [10, 10, 10, 10]]))
    assert columns.tolist() == [[3, 1, 2], [10, 0, 0]]


def test_an_input_in_tiny_units_counts_like_any_other():
    def twins(unit):
        return scenario_of(
            np.diag([0.9, 0.99]), np.diag([1, unit]), controller__R=[1, 30 * unit**2],
            controller__kind="mpc", controller__Qf=1, run__steps=20,
        )  # fmt: skip

    plain, scaled = twins(1), twins(1e-10)
    assert settling.ideal_trend(scaled, 0) == pytest.approx(settling.ideal_trend(plain, 0))
    lossy = bernoulli(0.3)
    assert Regulator(scaled).bound_on(lossy) == pytest.approx(Regulator(plain).bound_on(lossy))
