"""Computed moments and drawn samples, against quadrature, closed forms and each other."""

from itertools import islice

import numpy as np
import pytest
from scipy import integrate, stats

from lossyloop.channel.laws import TraceLoss, gilbert_elliott
from lossyloop.controller.problem import SATURATIONS
from lossyloop.plant.noise import Noise

LAWS = {
    "gaussian": lambda sigma: stats.norm(0, sigma),
    "uniform": lambda sigma: stats.uniform(-sigma * 3**0.5, 2 * sigma * 3**0.5),
    "laplace": lambda sigma: stats.laplace(0, sigma / 2**0.5),
}
CORRELATED = np.array([[2.0, -0.9, 0.0], [-0.9, 1.0, 0.0], [0.0, 0.0, 0.0]])


def test_unit_gaussian_moments():
    square, cross = Noise("gaussian", np.eye(1)).moments(SATURATIONS["sigmoid"])
    assert (square.item(), cross.item()) == pytest.approx((0.1735161, 0.4132419), abs=1e-7)


@pytest.mark.parametrize("sigma", [0.01, 1.3, 40])
@pytest.mark.parametrize("saturation", SATURATIONS)
@pytest.mark.parametrize("kind", LAWS)
def test_moments_against_adaptive_quadrature(kind, saturation, sigma):
    law, e = LAWS[kind](sigma), SATURATIONS[saturation]
    end = law.isf(1e-14)

    def mean(f):
        return 2 * integrate.quad(lambda w: f(w) * law.pdf(w), 0, end, points=[min(1, end / 2)])[0]

    square, cross = Noise(kind, np.array([[sigma**2]])).moments(e)
    assert square.item() == pytest.approx(mean(lambda w: e(w) ** 2), rel=1e-6)
    assert cross.item() == pytest.approx(mean(lambda w: w * e(w)), rel=1e-6)


@pytest.mark.parametrize("kind", LAWS)
def test_correlated_samples_have_the_law_and_the_moments(kind):
    noise = Noise(kind, CORRELATED)
    w = noise.sample(np.random.default_rng(0), 400_000)
    e = SATURATIONS["sigmoid"](w)
    square, cross = noise.moments(SATURATIONS["sigmoid"])
    assert noise.covariance == pytest.approx(CORRELATED, abs=1e-6)
    assert w.T @ w / len(w) == pytest.approx(CORRELATED, abs=0.03)
    assert e.T @ e / len(w) == pytest.approx(square, abs=2e-3)
    assert w.T @ e / len(w) == pytest.approx(cross, abs=6e-3)
    assert stats.kstest(w[:, 0], LAWS[kind](2**0.5).cdf).statistic < 0.004
    assert not w[:, 2].any()


def test_gilbert_elliott_has_its_rate_and_its_bursts():
    blocks = gilbert_elliott(1, 0, 0.1, 0.4).blocks(np.random.default_rng(0))
    delivered = np.concatenate(list(islice(blocks, 1500)))
    assert delivered.mean() == pytest.approx(0.4 / 0.5, abs=0.01)
    assert delivered[1:][~delivered[:-1]].mean() == pytest.approx(0.4, abs=0.01)


def test_gilbert_elliott_starts_stationary():
    law = gilbert_elliott(1, 0, 0.01, 0.03)
    first = [next(law.blocks(np.random.default_rng(seed)))[0] for seed in range(1500)]
    assert np.mean(first) == pytest.approx(0.75, abs=0.04)


def test_a_trace_repeats():
    blocks = TraceLoss(np.array([True, False, False])).blocks(None)
    assert np.concatenate(list(islice(blocks, 3))).tolist() == [True, False, False] * 128
