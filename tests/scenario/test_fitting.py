"""The laws that are fitted to a log, and how sure they are."""

import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest
from support import cli, cli_json, paper

from lossyloop import study
from lossyloop.channel.fit import GILBERT_ELLIOTT_KEYS, LogLikelihood, fit, intervals


def saved(trace):
    np.savetxt("link.csv", trace, "%d", header="delivered", comments="")
    return "link.csv"


def longest_outage(trace):
    return max((len(list(run)) for got, run in itertools.groupby(trace) if not got), default=0)


def bursty_trace(count, good, bad, to_bad, to_good, seed=0):
    state, trace = 0, []
    for luck, move in np.random.default_rng(seed).random((count, 2)).tolist():
        trace.append(luck < (good, bad)[state])
        state ^= move < (to_bad, to_good)[state]
    return np.array(trace)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [(0.95, 0.2, 0.02, 0.1), (1.0, 0.0, 0.2, 0.5), (0.9, 0.6, 0.002, 0.004)]
)
def test_fit_recovers_gilbert_elliott(truth):
    trace = bursty_trace(100_000, *truth)
    found = fit(trace)
    fitted = [found.gilbert_elliott[key] for key in GILBERT_ELLIOTT_KEYS]
    assert found.bursty
    assert fitted[:2] == pytest.approx(truth[:2], abs=0.02)
    assert fitted[2:] == pytest.approx(truth[2:], rel=0.25)
    assert found.gilbert_elliott_log_likelihood >= LogLikelihood(trace)(np.array(truth))


def test_fit_prefers_bernoulli_for_independent_losses():
    trace = np.random.default_rng(0).random(20_000) < 0.7
    found = fit(trace)
    assert found.table(bursty=found.bursty) == {"kind": "bernoulli", "delivery": trace.mean()}


@pytest.mark.parametrize("length", [1, 2, 5, 7])
def test_likelihoods_of_all_traces_sum_to_one(length):
    traces, law = itertools.product((False, True), repeat=length), np.array([0.9, 0.3, 0.2, 0.4])
    assert sum(np.exp(LogLikelihood(np.array(trace))(law)) for trace in traces) == pytest.approx(1)


@pytest.mark.parametrize("digits", ["0", "1", "01", "110", "0101010101", "1111100000"])
def test_any_short_trace_gives_a_usable_table(digits):
    found = fit(np.array(list(digits)) == "1")
    law = paper(channel=found.table(bursty=True)).link.losses
    assert law.mean_delivery == pytest.approx(digits.count("1") / len(digits), abs=0.1)


@pytest.mark.slow
def test_the_fit_command_prints_a_table_to_paste():
    trace = bursty_trace(5000, 0.95, 0.2, 0.02, 0.1)
    saved(trace)
    found = cli_json("fit", "link.csv")
    assert (found["sent"], found["delivered"]) == (5000, trace.sum())
    pasted = tomllib.loads(cli("fit", "link.csv").stdout)["channel"]
    assert pasted.pop("kind") == found["channel"].pop("kind") == "gilbert-elliott"
    assert pasted == pytest.approx(found["channel"], rel=1e-5)
    good, bad, to_bad, to_good = (pasted[key] for key in GILBERT_ELLIOTT_KEYS)
    shares = [
        float(word[:-1]) / 100 for word in found["netem"].removeprefix("loss gemodel").split()
    ]
    assert shares == pytest.approx([to_bad, to_good, 1 - bad, 1 - good], abs=1e-5)
    assert "absent.log cannot be read" in cli("fit", "absent.log", status=2).stderr


def share_with_outage(length, packets, law):
    """Of 2,000 sampled logs."""
    good, bad, to_bad, to_good = (law[key] for key in GILBERT_ELLIOTT_KEYS)
    random = np.random.default_rng(1)
    is_bad = random.random(2000) < to_bad / (to_bad + to_good)
    run, longest = np.zeros((2, 2000))
    for _ in range(packets):
        run = np.where(random.random(2000) < np.where(is_bad, bad, good), 0, run + 1)
        longest = np.maximum(longest, run)
        is_bad ^= random.random(2000) < np.where(is_bad, to_good, to_bad)
    return np.mean(longest >= length)


def test_one_long_outage_refutes_independent_losses():
    trace = np.arange(3000) % 40 != 7
    trace[1500:1506] = False
    found = study.fit(saved(trace))
    lost = 1 - trace.mean()
    assert found["longest_outage"] == 6
    assert found["bernoulli"]["refuted"]
    chance = 2995 * (1 - lost) * lost**6
    assert found["bernoulli"]["outage_chance"] == pytest.approx(chance, rel=0.01)
    sampled = share_with_outage(6, 3000, found["channel"])
    assert sampled > 0.05
    assert found["gilbert_elliott"]["outage_chance"] == pytest.approx(sampled, abs=0.04)
    assert "bernoulli" not in cli("fit", "link.csv").stdout


@pytest.mark.slow
def test_bursts_of_two_kinds_are_replayed():
    trace = bursty_trace(3000, 1, 0, 0.1, 0.5)
    trace[1000:1060] = False
    found = study.fit(saved(trace))
    assert share_with_outage(60, 3000, found["channel"]) > 0.035  # 5%, less 3 standard errors
    pasted = tomllib.loads(cli("fit", "link.csv").stdout)["channel"]
    assert pasted == found["replay"]
    assert (paper(channel=pasted).link.losses.pattern == trace).all()


@pytest.mark.long
@pytest.mark.slow
def test_rare_bursts_are_told_from_independent_losses():
    rare = [bursty_trace(3000, 0.98, 0, 0.0004, 0.15, seed) for seed in range(40)]
    with_burst = [trace for trace in rare if longest_outage(trace) >= 4]
    assert len(with_burst) > 10
    assert all(fit(trace).bursty for trace in with_burst)
    independent = np.random.default_rng(0).random((40, 3000)) < 0.975
    assert sum(not fit(trace).bursty for trace in independent) >= 34


@pytest.mark.parametrize("lost", [0, 3, 100])
def test_the_interval_of_independent_losses_is_the_exact_one(lost):
    Path("counts.csv").write_text(f"sent,lost\n100,{lost}\n100,0\n")
    exact = binomtest(200 - lost, 200).proportion_ci()
    assert study.fit("counts.csv")["intervals"]["delivery"] == pytest.approx(list(exact))


@pytest.mark.long
@pytest.mark.slow
def test_the_intervals_of_a_bursty_link_hold_its_law():
    truth = {"delivery": (0.95 * 0.1 + 0.2 * 0.01) / 0.11, "good_to_bad": 0.01, "bad_to_good": 0.1}
    held = dict.fromkeys(truth, 0)
    for seed in range(20):
        trace = bursty_trace(2000, 0.95, 0.2, 0.01, 0.1, seed)
        for key, (low, high) in intervals(fit(trace), trace).items():
            held[key] += low <= truth[key] <= high
            assert high < 10 * low
    assert min(held.values()) >= 17  # fewer happens to a true 95% one time in 60


@pytest.mark.parametrize(("period", "milliseconds"), [(0.001, 8), (None, 8), (1, 2), (1e-4, 0.2)])
def test_a_short_delay_is_kept(period, milliseconds):
    Path("link.csv").write_text("rtt_ms\n" + f"{milliseconds}\n" * 50)
    printed = cli("fit", "link.csv", *(["--period", str(period)] if period else [])).stdout
    scenario = paper(channel=tomllib.loads(printed)["channel"], plant__dt=period or 0.001)
    assert scenario.table["channel"]["delays"] == pytest.approx([milliseconds / 2000] * 50)
