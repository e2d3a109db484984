"""Ping logs, and the laws fitted to them."""

import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import cli, cli_json, paper

from lossyloop.channel.fit import GILBERT_ELLIOTT_KEYS, LogLikelihood, fit
from lossyloop.channel.ping import BadTrace, parse_ping
from lossyloop.launch import load_scenario
from lossyloop.study import check

LINUX = "PING gw (192.0.2.1) 56(84) bytes of data.\n"
BSD = "PING 192.0.2.1 (192.0.2.1): 56 data bytes\n"
WINDOWS = "\nPinging 192.0.2.1 with 32 bytes of data:\n"
WINDOWS_REPLY = "Reply from 192.0.2.1: bytes=32 time<1ms TTL=64\n"


def replies(*numbers, field="icmp_seq"):
    return "".join(f"64 bytes from 192.0.2.1: {field}={n} ttl=64 time=2.1 ms\n" for n in numbers)


def totals(sent, received):
    return f"\n{sent} packets transmitted, {received} received, 9% packet loss\n"


@pytest.mark.parametrize(
    ("log", "expected"),
    [
        (LINUX + replies(2, 3) + totals(5, 2), "01100"),
        (LINUX + replies(1, 4, 2, 2, 1), "1101"),
        (
            LINUX
            + "[17.5] no answer yet for icmp_seq=1\n[17.6] "
            + replies(1)
            + "no answer yet for icmp_seq=2\n",
            "10",
        ),
        (LINUX + "From 192.0.2.9 icmp_seq=1 Destination Host Unreachable\n" + replies(2), "01"),
        (LINUX + replies(1, 2) + "64 bytes from 192.0.2.1: icmp_seq=3", "11"),
        (LINUX + totals(3, 0), "000"),
        (LINUX + replies(1) + totals(2, 1) + LINUX + replies(2) + totals(2, 1), "1001"),
        ("PING 2001:db8::1(2001:db8::1) 56 data bytes\n" + replies(2), "01"),
        (replies(500, 502) + totals(503, 480), "101"),
        (BSD + replies(1, 2, field="seq") + "4 packets transmitted, 2 packets received\n", "0110"),
        (
            BSD
            + replies(0, 0)
            + "Request timeout for icmp_seq 1\nRequest timeout for icmp_seq 2\n"
            + replies(1),
            "110",
        ),
        (
            WINDOWS
            + WINDOWS_REPLY
            + "Request timed out.\nReply from 192.0.2.9: Destination host unreachable.\n",
            "100",
        ),
        (
            WINDOWS + "PING: transmit failed. General failure.\nReply from 2001:db8::1: time=3ms\n",
            "01",
        ),
        (
            WINDOWS
            + WINDOWS_REPLY
            + "\n    Packets: Sent = 2, Received = 1, Lost = 1 (50% loss),\n",
            "10",
        ),
        (WINDOWS + WINDOWS_REPLY + "Reply from 192.0", "1"),
    ],
)
def test_ping_logs(log, expected):
    assert "".join(str(int(got)) for got in parse_ping(log)) == expected


def test_sequence_numbers_wrap():
    delivered = np.random.default_rng(0).random(140_000) < 0.8
    numbers = 1 + np.flatnonzero(delivered)
    straddling = np.searchsorted(numbers, 65536) + np.array([-1, 0])
    numbers[straddling] = numbers[straddling[::-1]]
    log = LINUX + replies(*(numbers % 65536)) + totals(140_000, len(numbers))
    assert (parse_ping(log) == delivered).all()


@pytest.mark.parametrize("log", [LINUX + totals(10, 9), LINUX, "Antwort von h: Zeit=3ms TTL=57\n"])
def test_a_log_without_its_replies_is_refused(log):
    with pytest.raises(BadTrace, match="without -q"):
        parse_ping(log)


def bursty_trace(count, good, bad, to_bad, to_good):
    state, trace = 0, []
    for luck, move in np.random.default_rng(0).random((count, 2)).tolist():
        trace.append(luck < (good, bad)[state])
        state ^= move < (to_bad, to_good)[state]
    return np.array(trace)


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


def test_the_fit_command_prints_a_table_to_paste():
    trace = bursty_trace(5000, 0.95, 0.2, 0.02, 0.1)
    Path("ping.log").write_text(
        LINUX + replies(*1 + np.flatnonzero(trace)) + totals(5000, trace.sum())
    )
    found = cli_json("fit", "ping.log")
    assert (found["sent"], found["delivered"]) == (5000, trace.sum())
    pasted = tomllib.loads(cli("fit", "ping.log").stdout)["channel"]
    assert pasted.pop("kind") == found["channel"].pop("kind") == "gilbert-elliott"
    assert pasted == pytest.approx(found["channel"], rel=1e-5)
    good, bad, to_bad, to_good = (pasted[key] for key in GILBERT_ELLIOTT_KEYS)
    shares = [
        float(word[:-1]) / 100 for word in found["netem"].removeprefix("loss gemodel").split()
    ]
    assert shares == pytest.approx([to_bad, to_good, 1 - bad, 1 - good], abs=1e-5)
    assert "absent.log cannot be read" in cli("fit", "absent.log", status=2).stderr


def test_a_replayed_log_says_what_it_leaves_out():
    Path("ping.log").write_text(LINUX + replies(*range(1, 11)) + totals(400, 10))
    brief = paper(channel={"file": "ping.log"}, plant__dt=0.001, run__steps=10)
    assert "first 10 of the trace's 400 packets" in brief.warning
    assert "10 replies in ping.log took over a step each way" in brief.warning
    assert check(brief)["cost_limit"] == pytest.approx(
        check(paper(channel__delivery=1))["cost_limit"]
    )
    assert not paper(channel={"file": "ping.log"}, plant__dt=0.01, run__steps=400).notes


def test_an_override_chooses_the_kind_of_link_that_the_file_leaves_open():
    replayed = paper(channel={"pattern": [1, 0]})
    assert load_scenario(replayed, {"channel.delivery": 0.3}).table["channel"]["delivery"] == 0.3
