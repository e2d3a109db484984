"""Links' logs as tables, whose columns are judged by what they hold."""

import logging
import statistics
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import cli, paper

from lossyloop.launch import ScenarioError
from lossyloop.plant.signals import Signal
from lossyloop.readers.logs.traces import parse_log
from lossyloop.scenario.tables.setpoint import column_signal
from lossyloop.study import fit

MILLISECONDS = [None, 24, 31, None, None, 26, 22, 40, 27, None, 25, 30]
MEDIAN = statistics.median(time for time in MILLISECONDS if time) / 1000


def saved(text):
    Path("link.csv").write_text(text)
    return "link.csv"


def table(header, reply, loss):
    """Packets are a second apart, and midnight falls among them."""
    lines = [header]
    for n, ms in enumerate(MILLISECONDS):
        clock = f"23:59:{55 + n}" if n < 5 else f"00:00:{n - 5:02}"
        form = reply if ms else loss
        lines.append(form.format(n=n, ms=ms, clock=clock, t=1000 * n, end=1000 * n + (ms or 0)))
    return saved("\n".join(lines) + "\n")


def assert_read(found, share, period):
    """`share` is that of the times which is one way. A scenario must read the same."""
    assert (found["sent"], found["delivered"], found["period"]) == (12, 8, period)
    assert found["delay"]["median"] == pytest.approx(share * MEDIAN)
    replayed = paper(channel=found["replay"], plant__dt=1).table["channel"]["delays"]
    expected = [share * time / 1000 if time else np.nan for time in MILLISECONDS]
    assert replayed == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (("seq,send_time (ms),recv_time (ms)", "{n},{t},{end}", "{n},{t},"), {}),
        (("seq,send_time (ms),recv_time (ms)", "{n},{t},{end}", "{n},{t},"), {"column": "seq"}),
        (("rx_us;tx_ms", "{end}000;{t}", "0;{t}"), {}),
        (("sent,received", "{t},{end}", "{t},-1"), {"unit": "ms", "period": 1}),
        (("tx_ms,rx_ms,ok", "{t},{end},1", "{t},0,0"), {}),
        (("sent_at,received_at", "{clock},{clock}.0{ms}", "{clock},"), {}),
    ],
)
def test_times_of_sending_and_receiving(log, options):
    assert_read(fit(table(*log), **options), share=1, period=1)


@pytest.mark.parametrize(
    "stamp", ["2025-05-06T{clock}", "2025-05-06 {clock}.250+02:00", "06/05/2025 {clock}", "{clock}"]
)
def test_times_of_day_give_the_period(stamp):
    assert_read(fit(table("time,rtt_ms", stamp + ",{ms}", stamp + ",")), share=0.5, period=1)


@pytest.mark.parametrize(
    ("name", "near", "far", "answer"),
    [
        ("target", "192.0.2.1", "192.0.2.7", "192.0.2.7"),
        ("where", "gateway", "robot", "robot,rtt_ms"),
        ("node", "1", "2", "node=2"),
    ],
)
def test_several_hosts(name, near, far, answer):
    both = f"{near},{{n}},1.2\n{far},{{n}},"
    log = table(f"{name},seq,rtt_ms", both + "{ms}", both)
    question = f"several hosts.*{near}.*{far}.*channel.column"
    for column in (None, "seq"):
        with pytest.raises(ScenarioError, match=question):
            fit(log, column=column)
    with pytest.raises(ScenarioError, match=question):
        paper(channel={"file": log})
    assert_read(fit(log, column=answer), share=0.5, period=None)
    pattern = paper(channel={"file": log, "column": answer}).link.losses.pattern
    assert pattern.tolist() == [bool(time) for time in MILLISECONDS]


@pytest.mark.parametrize(
    "log",
    [
        ("time(ms) delay(ms) speed(m/s)", "{t} {ms} 3.5 12.25 7.5", "{t} nan 3.5 12.25 7.5"),
        ("time(ms) delay(ms) speed(m/s) cell", "{t} {ms} 3.5 7", "{t} nan 3.5"),
        ("time(ms),delay(ms),speed(m/s)", "{t},{ms},3.5", "{t},,3.5,1,2"),
    ],
)
def test_rows_may_be_uneven_to_the_right_of_the_delay(log):
    assert_read(fit(table(*log)), share=0.5, period=1)


def test_a_cell_that_has_slipped_left_is_no_delay():
    with pytest.raises(ScenarioError, match="cells on line"):
        fit(table("time(ms) delay(ms) speed(m/s)", "{t} {ms} 3.5", "{t} 3.5"))


@pytest.mark.parametrize(
    ("header", "rows", "counts"),
    [
        ("t,link_lost,link_rx", [(n, int(n > 7), 25 * n) for n in range(1, 41)], (1001, 1000)),
        ("t,tx_pkts,rx_pkts", [(n, 9000 + 50 * n, 70 + 48 * n) for n in range(9)], (400, 384)),
        ("t,total_sent,dropped", [(n, 10 * n, n // 2) for n in range(9)], (80, 76)),
        ("t,sent,lost", [(1, 100, 0), (2, 100, 1)], (200, 199)),
        ("t,received,lost", [(1, 97, 3), (2, 100, 0), (3, 99, 1)], (300, 296)),
    ],
)
def test_counters(header, rows, counts):
    found = fit(saved(header + "".join(f"\n{a},{b},{c}" for a, b, c in rows)))
    assert (found["sent"], found["delivered"]) == counts
    with pytest.raises(ScenarioError, match="cannot be replayed"):
        paper(channel={"file": "link.csv"})


@pytest.mark.parametrize(
    ("text", "sent"),
    [
        ("one_way_ms,count\n2,900\n3,70\n11,30\n", 1000),
        ("packets;rtt (us)\n30;22000\n900;4000\n70;6000\n5;timeout\n", 1005),
        ("from_ms,to_ms,frequency\n0,4,900\n4,6,70\n6,22,30\n22,50,0\n", 1000),
        ("owd_ms,cumulative count\n2,900\n3,970\n11,1000\n", 1000),
    ],
)
def test_histograms(text, sent):
    found = fit(saved(text))
    assert (found["sent"], found["delivered"], found["replay"]) == (sent, 1000, None)
    assert found["delay"] == {"median": 0.002, "p90": 0.002, "p99": 0.011, "max": 0.011}
    assert max(tomllib.loads(cli("fit", "link.csv").stdout)["channel"]["histogram"])[0] == 0.011
    with pytest.raises(ScenarioError, match="not their order"):
        paper(channel={"delays": "link.csv"}, plant__dt=0.01)


@pytest.mark.parametrize(
    ("name", "delays", "delivered", "longest"),
    [
        ("one_way_ms", "-1.5 -0.2 0 2.5", 4, 0.004),
        ("delay_ms", "-30 -28 -31 -25", 4, 0.006),
        ("one_way_ms", "-1.5 -999 nan 2.5", 2, 0.004),
        ("one_way_ms", "4 -1 -1 5", 2, 0.005),
        ("one_way_ms", "24 -1 -2 25", 2, 0.025),
        ("rtt_ms", "4 -1.5 -2.5 6", 2, 0.003),
    ],
)
def test_negative_delays_are_an_offset_or_a_mark(caplog, name, delays, delivered, longest):
    found = fit(saved("\n".join([name, *delays.split()])))
    assert (found["sent"], found["delivered"]) == (4, delivered)
    assert found["delay"]["max"] == pytest.approx(longest)
    assert ("clocks differ" in caplog.text) == delays.startswith("-")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,lost\n" + "".join(f"{n},{int(n > 3)}\n" for n in range(20)), "running total"),
        ("t,lost\n1,0\n2,2\n3,5\n", "running totals"),
        ("t,rtt_ms,total_lost\n1,4,0\n2,5,7\n", "which marks the deliveries"),
        ("rx,lost\n" + "".join(f"{n % 9 * 25},0\n" for n in range(1, 16)), "cannot fall"),
        ("rtt_ms,y\n" + "".join(f"{n},{90 // n}\n" for n in range(1, 12)), "histogram"),
        ("rtt_ms,weight\n1,0.9\n2,0.1\n", "not its share"),
        ("rtt_ms,count\n1,50\n2,90\n3,99\n4,100\n", "running totals"),
        ("host,rtt_ms\na,4\nb,5\nc,\n", "several hosts"),
        ("time,rtt_ms\n1,24\n2,25\nTotal,49\n", "'Total', on line 4"),
        ("sent;lost\n900;2\n1.000;1\n", "for thousands"),
        ("seq,rtt_ms\n1,24,3\n2,25,6\n", "does not say"),
    ],
)
def test_a_column_that_belies_its_name_is_refused(text, message):
    with pytest.raises(ScenarioError, match=message):
        fit(saved(text))


def test_other_measurements_make_no_hosts_and_no_histogram():
    found = fit(saved("rtt_ms,flow,frequency\n5,0.25,2412\n4,0.5,2412\n,0.25,2412\n"))
    assert (found["sent"], found["delivered"]) == (3, 2)


def test_a_record_of_datagrams_may_be_rearranged():
    rows = "note,Delay_Seconds,number,link\na,0.5,0,acks\n,0.25,0,commands\n,nan,1,commands\n"
    found = fit(saved(rows), column="commands")
    assert (found["sent"], found["delivered"], found["delay"]["max"]) == (2, 1, 0.25)


@pytest.mark.parametrize(
    ("label", "unit", "is_same"),
    [
        ("POSITION [M]", "m", True),
        ("POSITION_RAD", "rad", True),
        ("Position (M/S)", "m/s", True),
        ("POSITION_MM", "m", False),
        ("POSITION [MW]", "mW", False),
    ],
)
def test_a_schedule_may_be_headed_in_capitals(label, unit, is_same):
    tracked = Signal("position", unit)
    column = column_signal(label, [tracked])
    assert (column.name.lower(), column.unit == unit) == ("position", is_same)


@pytest.mark.slow
def test_a_long_log_is_announced_and_read_in_little_memory(caplog):
    rows = 300_000
    lines = [f"{n},{'' if n % 7 == 3 else 20 + n % 10 / 4}\n" for n in range(rows)]
    lines[200_000:200_000] = ["# a remark\n", "\n"]
    text = "seq,rtt_ms\n" + "".join(lines)
    tracemalloc.start()
    pattern = parse_log(text).pattern
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (pattern == (np.arange(rows) % 7 != 3)).all()
    assert peak < 200 * rows  # a list of the rows' cells alone would take more
    with caplog.at_level(logging.INFO, "lossyloop"), pytest.raises(ScenarioError) as refusal:
        fit(saved(text + f"{rows},oops\n"))
    assert f"'oops' on line {rows + 4}" in str(refusal.value)
    assert "Reading link.csv" in caplog.text
