"""The logs of ping and other programs, and what is read from them."""

import gzip
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import cli, cli_json, mentions, paper

from lossyloop.launch import ScenarioError, load_scenario
from lossyloop.readers.logs.traces import parse_log
from lossyloop.readers.text import BadFile, decode
from lossyloop.study import check, fit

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
        (
            WINDOWS
            + WINDOWS_REPLY
            + "    Packets: Sent = 1, Received = 1, Lost = 0\nControl-Break\nRequest timed out.\n",
            "10",
        ),
        ("PING h (192.0.2.1) 56(84) Bytes\n\n2 Pakete gesendet, 0 empfangen, 100% Verlust\n", "00"),
    ],
)
def test_ping_logs(log, expected):
    assert "".join(str(int(got)) for got in parse_log(log).pattern) == expected


def test_sequence_numbers_wrap():
    delivered = np.random.default_rng(0).random(140_000) < 0.8
    numbers = 1 + np.flatnonzero(delivered)
    straddling = np.searchsorted(numbers, 65536) + np.array([-1, 0])
    numbers[straddling] = numbers[straddling[::-1]]
    log = LINUX + replies(*(numbers % 65536)) + totals(140_000, len(numbers))
    assert (parse_log(log).pattern == delivered).all()


@pytest.mark.parametrize("log", [LINUX + totals(10, 9), LINUX, "Antwort von h: Zeit=3ms TTL=57\n"])
def test_a_log_without_its_replies_is_refused(log):
    with pytest.raises(BadFile, match=r"Record all|without -q"):
        parse_log(log)


def test_a_replayed_log_says_what_it_leaves_out():
    Path("ping.log").write_text(LINUX + replies(*range(1, 11)) + totals(400, 10))
    brief = paper(channel={"file": "ping.log"}, plant__dt=0.001, run__steps=10)
    assert mentions(brief.warning, "first 10 ", "400 packets")
    assert "10 replies in ping.log" in brief.warning and "over a step" in brief.warning
    assert check(brief)["cost_limit"] == pytest.approx(
        check(paper(channel__delivery=1))["cost_limit"]
    )
    assert not paper(channel={"file": "ping.log"}, plant__dt=0.01, run__steps=400).notes


def test_an_override_chooses_the_kind_of_link_that_the_file_leaves_open():
    replayed = paper(channel={"pattern": [1, 0]})
    assert load_scenario(replayed, {"channel.delivery": 0.3}).table["channel"]["delivery"] == 0.3


TRUTH = "00111011111111000000"
ARRIVED = [index for index, digit in enumerate(TRUTH) if digit == "1"]


def digits_of(log, column=None):
    return "".join(str(int(got)) for got in parse_log(log, column).pattern)


def each_request(reply, loss=None, first=0):
    forms = [reply if digit == "1" else loss for digit in TRUTH]
    return "".join(form.format(n) + "\n" for n, form in enumerate(forms, first) if form)


@pytest.mark.parametrize(
    ("header", "reply", "summary", "first"),
    [
        (
            "PING h (192.0.2.1) 56(84) Bytes an Daten.",
            "64 Bytes von h (192.0.2.1): icmp_seq={} ttl=64 Zeit=2,5 ms",
            "20 Pakete übertragen, 11 empfangen, +3 Fehler, 45% Paketverlust, Zeit 3810ms",
            1,
        ),
        (
            "PING 2001:db8::1(2001:db8::1) 56 octets de données",
            "64 octets de 2001:db8::1 : icmp_seq={} ttl=64 temps=2.5 ms",
            "20 paquets transmis, 11 reçus, 45 % paquets perdus, temps 3810 ms",
            1,
        ),
        (
            "PING h (192.0.2.1) 56(84) 字节的数据。",
            "64 字节，来自 192.0.2.1: icmp_seq={} ttl=64 时间=2.5 毫秒",  # noqa: RUF001
            "已发送 20 个包, 已接收 11 个包, 45% 包丢失, 耗时 3810 毫秒",
            1,
        ),
        (
            "PING h (192.0.2.1) 56(84) bajtů dat.",
            "64 bajtů od 192.0.2.1: pořadí={} TTL=64 čas=2,5 ms",
            "20 paketů odesláno, 11 přijato, ztráta %45, čas 3810 ms",
            1,
        ),
        (
            "PING fe80::1 (fe80::1) from fe80::2%wlan0 wlan0: 56 data bytes",
            "64 bytes from fe80::1%wlan0: icmp_seq={} ident=77 ttl=64 time=2.5 ms",
            "20 packets transmitted, 11 received, 45% packet loss, time 3810ms",
            1,
        ),
        (
            "PING h (192.0.2.1) from 192.0.2.2: 56 Datenbytes",
            "64 Bytes von 192.0.2.1: seq={} ttl=64 Zeit=2.5 ms",
            "20 Pakete gesendet, 11 Pakete empfangen, 45.0% Verlust",
            0,
        ),
        (
            "PING6(56=40+8+8 bytes) 2001:db8::2 --> 2001:db8::1",
            "16 bytes from 2001:db8::1, icmp_seq={} hlim=64 time=2.500 ms",
            "20 packets transmitted, 11 packets received, 45.0% packet loss",
            0,
        ),
    ],
)
def test_ping_in_any_language(header, reply, summary, first):
    log = f"{header}\n{each_request(reply, first=first)}\n--- h ---\n{summary}\n"
    assert digits_of(log) == TRUTH
    assert parse_log(log).round_trips == pytest.approx([0.0025] * 11)
    assert not parse_log(log).notes
    cut_short = log.partition("\n\n")[0] + "\n"
    assert digits_of(cut_short) == TRUTH.rstrip("0")
    assert "no totals" in parse_log(cut_short).notes[0]


WINDOWS_LANGUAGES = {
    "cp850": (
        "Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:",
        "Antwort von 192.0.2.1: Bytes=32 Zeit=4ms TTL=64",
        "Zeitüberschreitung der Anforderung.",
        "Ping-Statistik für 192.0.2.1:\n    Pakete: Gesendet = 20, Empfangen = 11, Verloren = 9\n"
        "    (45% Verlust),\nCa. Zeitangaben in Millisek.:\n"
        "    Minimum = 4ms, Maximum = 4ms, Mittelwert = 4ms\nSTRG-C\n^C",
    ),
    "cp858": (
        "Envoi d'une requête 'Ping'  192.0.2.1 avec 32 octets de données\xa0:",
        "Réponse de 192.0.2.1\xa0: octets=32 temps=4 ms TTL=64",
        "Réponse de 192.0.2.9\xa0: Impossible de joindre l'hôte de destination.",
        "Statistiques Ping pour 192.0.2.1:\n"
        "    Paquets\xa0: envoyés = 20, reçus = 20, perdus = 0 (perte 0%),",
    ),
    "cp866": (
        "Обмен пакетами с 2001:db8::1 по с 32 байтами данных:",  # noqa: RUF001
        "Ответ от 2001:db8::1: время=4мс ",  # noqa: RUF001
        "Превышен интервал ожидания для запроса.",
        "Статистика Ping для 2001:db8::1:\n"
        "    Пакетов: отправлено = 20, получено = 11, потеряно = 9\n    (45% потерь)",
    ),
    "shift_jis": (
        "192.0.2.1 に ping を送信しています 32 バイトのデータ:",
        "192.0.2.1 からの応答: バイト数 =32 時間 =4ms TTL=64",
        "要求がタイムアウトしました。",
        "192.0.2.1 の ping 統計:\n    パケット数: 送信 = 20、受信 = 11、損失 = 9 (45% の損失)、",
    ),
    "gbk": (
        "正在 Ping h [192.0.2.1] 具有 32 字节的数据:",
        "来自 192.0.2.1 的回复: 字节=32 时间=4ms TTL=64",
        "请求超时。",
        "192.0.2.1 的 Ping 统计信息:\n    数据包: 已发送 = 20、已接收 = 11、丢失 = 9 (45% 丢失)",
    ),
}


@pytest.mark.parametrize("code_page", WINDOWS_LANGUAGES)
@pytest.mark.parametrize("stamp", ["", "21.12.2026 10:00:00 - "])
def test_windows_ping_in_any_language(code_page, stamp):
    header, reply, loss, summary = WINDOWS_LANGUAGES[code_page]
    for ending in ("", f"\n{summary}\n"):
        lines = f"C:\\>ping -n 20 h\n\n{header}\n{each_request(reply, loss)}{ending}".splitlines()
        text = "".join(f"{stamp}{line}\r\n" for line in lines)
        for encoding in (code_page, "utf-16"):
            log = decode(text.encode(encoding))
            assert digits_of(log) == TRUTH
            assert parse_log(log).round_trips == pytest.approx([0.004] * 11)


FPING = each_request("h : [{}], 64 bytes, 4.10 ms (4.10 avg, 0% loss)", "h : [{}], timed out (NaN)")
FPING_TOTALS = "\nh : xmt/rcv/%loss = 20/11/45%, min/avg/max = 4.1/4.1/4.1\n"
FPING_LIST = "h : " + " ".join("4.10" if digit == "1" else "-" for digit in TRUTH) + "\n"
MTR = each_request("x 1 {0}\nh 1 192.0.2.1\np 1 4100 {0}", "x 1 {0}", 33000)
MTR_ROUTER = "".join(f"x 0 {n}\nh 0 192.0.2.9\np 0 300 {n}\n" for n in range(34000, 34020))


@pytest.mark.parametrize(
    ("log", "column"),
    [
        (FPING, None),
        (FPING + FPING_TOTALS, None),
        (FPING + FPING_LIST, None),
        (FPING_LIST, None),
        (each_request("[17.5] h : [{}], 84 bytes, 4.10 ms (4.10 avg)") + FPING_TOTALS, None),
        (FPING + "g : [0], timed out (NaN avg, 100% loss)\n", "h"),
        (MTR, None),
        (MTR_ROUTER + MTR + "x 2 35000\nh 2 192.0.2.1\np 2 4000 35000\n", None),
        (MTR + MTR_ROUTER, "192.0.2.1"),
        ("seq,rtt_ms\n" + each_request("{},4.1", "{},"), None),
        ("t;Latency (us)\n" + each_request("{};4100", "{};timeout"), None),
        ("seq,rtt [s],verloren\n" + each_request("{},0.0041,FALSCH", "{},,WAHR"), None),
    ],
)
def test_other_logs_with_round_trips(log, column):
    assert digits_of(log, column) == TRUTH
    assert parse_log(log, column).round_trips == pytest.approx([0.0041] * 11)


@pytest.mark.parametrize(
    ("log", "column", "expected"),
    [
        (each_request("{}"), None, TRUTH.strip("0")),
        ("seq\n65533\n65535\n1\n0\n3\n", None, "1011101"),
        ("seq,rssi\n2,-70\n5,-71\n", "seq", "1001"),
        ("2 1\n5 1\n240 0\n", "1", "1001" + "0" * 234 + "1"),
        ("12:00:01 1\n12:00:02 0\n", "2", "10"),
        (
            'seq,delivered,note\n1,1,ok\n2,0,"door,\n\n# 3,1,open"\n3,1,ok\n4,1,"a;\nb"\n',
            None,
            "1011",
        ),
        ("seq,delivered,note\n1,1,start\n2,0\n3,1,a; b\n", None, "101"),
        ("seq,delivered,note\n1,1,ok\n2,0,Request timed out.\n", None, "10"),
        ("seq,rtt_ms\n1,\n2,\n", None, "00"),
        (decode("delivered\n\uff11\n\x1b[31m0\x1b[0m\n".encode()), None, "10"),
        ("Ping test (room 3) 12 May\nPing log 3:\ndelivered\n1\n0\n", None, "10"),
        ("Setup: period=20ms\nt,ok\n1,1\n2,0\n", None, "10"),
        ("# seq lost\n1 0\n2 1\n", None, "10"),
        ("t,status (1 = lost)\n1,0\n2,1\n", None, "10"),
        ("t,status\n1,ok\n2,timed out\n", "status", "10"),
        ("t,received,gps_ok\n1,yes,0\n2,no,0\n", None, "10"),
        ("delay(ms) speed(m/s) cell\n51 0.0 5C4\n19 0.0 5C4\n", None, "11"),
    ],
)
def test_tables(log, column, expected):
    assert digits_of(log, column) == expected


IPERF_CSV = "".join(
    f"2026010510000{n},192.0.2.1,5001,192.0.2.2,4000,3,{n}.0-{n + 1}.0,90,720,0.2,{n + 3},89,4,0\n"
    for n in range(6)
)
IPERF_TOTAL = "20260105100006,192.0.2.1,5001,192.0.2.2,4000,3,0.0-6.0,9000,72000,{},{},534,6.2,0\n"
IPERF_TEXT = "".join(
    f"[  5]   {n}.00-{n + 1}.00 sec  128 KBytes  1.05 Mbits/sec  0.210 ms  {n + 3}/  89 (4%)\n"
    for n in range(6)
)
IPERF_END = "[  5]   0.00-6.04 sec  768 KBytes  1.05 Mbits/sec  {} ms  {}/534 (6.2%)  {}\n"


@pytest.mark.parametrize(
    "log",
    [
        IPERF_CSV,
        IPERF_CSV.replace(",", ";").replace("0.2;", "0,2;"),
        IPERF_CSV + IPERF_TOTAL.format("0.2", 33),
        IPERF_TOTAL.format("0.000", 0) + IPERF_TOTAL.format("0.2", 33),
        IPERF_TEXT + IPERF_END.format("0.2", 33, ""),
        IPERF_END.format("0.000", 0, "sender") + IPERF_END.format("0.2", 33, "receiver"),
        '{"start": {"test_start": {}}, "end": {"sum": {"lost_packets": 33, "packets": 534}}}',
    ],
)
def test_iperf(log):
    assert parse_log(log)[:2] == (534, 501)


def test_counts_are_fitted_but_not_replayed():
    Path("iperf.csv").write_text(IPERF_CSV)
    found = cli_json("fit", "iperf.csv")
    assert found["channel"] == {"kind": "bernoulli", "delivery": 501 / 534}
    assert found["gilbert_elliott"] is None
    assert tomllib.loads(cli("fit", "iperf.csv").stdout)["channel"]["delivery"] == 0.938202
    with pytest.raises(ScenarioError, match=r"cannot be replayed.*delivery = 0\.938"):
        paper(channel={"file": "iperf.csv"})


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (replies(1, 1, 1), "no record of losses"),
        (replies(1, 2, 3, 1, 3), "no record of losses"),
        (LINUX + replies(1, 1, 1, 1), "no record of losses"),
        (WINDOWS_REPLY * 3, "no record of losses"),
        (WINDOWS + WINDOWS_REPLY + "Packets: Sent = 9, Received = 1, Lost = 8\n", "reports 9"),
        (WINDOWS + "Reply from 192.0.2.1: 4.10ms\nRequest timed out.\n", "not ping's"),
        (FPING + "g : [0], timed out\n", "several hosts: h, g.*--column"),
        (FPING_TOTALS, "without -q"),
        (MTR_ROUTER + each_request("x 1 {}", "x 1 {}"), r"hops 0 \(192.0.2.9, 20 of 20\), 1"),
        ("h 0 192.0.2.1\np 0 4100\np 0 4100\n", "losses cannot be seen"),
        ("Hop,Ip,Loss%,Snt\n1,gw,0.00,10\n2,h,0.00,10\n", "mtr --raw"),
        ("[  5]   0.00-1.00   sec   112 MBytes   940 Mbits/sec    0\n", "with -u"),
        (IPERF_TOTAL.format("0.000", 0), "side that receives"),
        ("2 1\n5 1\n240 0\n", r"1 \(from '2'\), 2 \(from '1'\).*--column"),
        ("t,speed,gps_ok\n1,0,1\n2,0,1\n", "t, speed, gps_ok"),
        ("t,loss_percent\n1,0\n2,1\n", "t, loss_percent"),
        ("seq,received\n1,1\n5,1\n", "seq, received"),
        ("seq,rtt_ms\n1,4\n5,4\n", "seq, rtt_ms"),
        ("1000\n1020\n1040\n1060\n", "'1000' on line 1"),
        ("4\n5\n4\n5\n6\n4\n", "'4' on line 1"),
        ("seq\n1\n2\n3\n4\n5\n6\n1\n2\n3\n", "not the sequence numbers of one run"),
        (IPERF_CSV.replace(",0.2,3,", ",n/a,3,"), "rows that cannot be read"),
        ("delivered\ntimeout\n0\n1\n", "'timeout' on line 2"),
        ("#DIV/0!\n0\n1\n", "a header or a packet"),
        ('t,rtt_ms\n1,40\n2,"1,250"\n', "decimals or for thousands"),
        ("Büro Süd ü\nAntwort von h: Bytes=32 Zeit=4ms TTL=64\n", "may or may not be a loss"),
        ("rtt_ms\n4\n\n5\n6\n", "empty lines"),
        ("t,rtt_ms\n1,4\n2,0\n", "'0' on line 3"),
        ('seq,ok,note\n1,1,"open\n2,0,x\n', "quote on line 2"),
        ("seq,ok,note\n1,1,a\n2,0,b\nseq,ok,note\n3,1,\n", "'ok' on line 4"),
    ],
)
def test_a_log_that_is_unclear_is_met_with_a_question(log, message):
    with pytest.raises(BadFile, match=message):
        parse_log(log)


def irtt_text(times="rtt=30ms rd=900µs sd=29.1ms"):
    lines = each_request(f"seq={{}} {times} ipdv=n/a")
    return f"[Connecting] connecting to h\n{lines}\n  packets sent/received: 20/11 (45.00% loss)\n"


def irtt_json():
    delay = {"receive": 900_000, "rtt": 30_000_000, "send": 29_100_000}
    trips = [{"seqno": n, "delay": delay if n in ARRIVED else {}} for n in range(20)]
    config = {"params": {"interval": 20_000_000}}
    return json.dumps({"version": {"irtt": "0.9.0"}, "config": config, "round_trips": trips})


@pytest.mark.parametrize(
    ("data", "options", "median"),
    [
        (irtt_text().encode(), {}, 0.0291),
        (irtt_text().encode("cp1252"), {"column": "rd"}, 0.0009),
        (irtt_text().encode(), {"one_way": False}, 0.015),
        (irtt_text("rtt=30ms rd=1m2.03s sd=-1m2s").encode(), {}, 0.015),
        (irtt_text("rtt=1.5s").encode(), {}, 0.75),
        (irtt_json().encode(), {"column": "rtt"}, 0.015),
        (gzip.compress(irtt_json().encode()), {}, 0.0291),
    ],
    ids=["text", "back", "round-trip", "offset", "no-clock", "json", "gzip"],
)
def test_irtt(data, options, median):
    Path("irtt.log").write_bytes(data)
    found = fit("irtt.log", **options)
    assert (found["sent"], found["delivered"], found["longest_outage"]) == (20, 11, 6)
    assert found["delay"]["median"] == pytest.approx(median)
    replayed = paper(channel=found["replay"], plant__dt=0.02).table["channel"]["delays"]
    expected = [median if digit == "1" else np.nan for digit in TRUTH]
    assert replayed == pytest.approx(expected, nan_ok=True)


def sockperf(sent_at, dropped, heading="latency(usec)"):
    rule = "-" * 30 + "\n"
    rows = "".join(f"{n}, {t:.9f}, {t + 0.03:.9f}, 15000.000\n" for n, t in enumerate(sent_at))
    return (
        f"{rule}sockperf: # dropped messages = {dropped}; # duplicated messages = 0\n{rule}"
        f"packet, txTime(sec), rxTime(sec), {heading}\n{rows}{rule}"
    )


def test_sockperf_shows_its_losses_as_gaps_in_time():
    log = sockperf([2 + 0.02 * n for n in ARRIVED], 1)
    assert digits_of(log) == TRUTH.strip("0")
    assert parse_log(log).round_trips == pytest.approx([0.03] * 11)
    assert parse_log(log).period == 0.02


def test_a_stall_of_sockperf_is_not_a_loss():
    sent_at = [0.0, 0.01, 0.02, 0.03, 0.2, 0.21]
    assert digits_of(sockperf(sent_at, 0, "rtt(usec)")) == "111111"
    Path("sockperf.csv").write_text(sockperf(sent_at, 1))
    found = fit("sockperf.csv")
    assert (found["sent"], found["delivered"], found["longest_outage"]) == (7, 6, None)
    assert found["delay"]["max"] == 0.015


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04\x14\0\0\0[Content_Types].xml", r"\.xlsx.*as CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), r"\.xls.*as CSV"),
        (b"\xd4\xc3\xb2\xa1\x02\0\x04" + bytes(99), "pcap.*tshark"),
        (b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a", "pcap.*tshark"),
        (gzip.compress(b"\xa1\xb2\xc3\xd4" + bytes(99)), "pcap.*tshark"),
        (gzip.compress(b"1\n0\n" * 99)[:-9], "cut short"),
        (irtt_json()[:-9].encode(), "whole JSON"),
        (irtt_text().replace("20/11", "20/15").encode(), "reports 15 replies"),
        (b"sockperf: [Total Run] RunTime=1.004 sec\n", "--full-log"),
    ],
    ids=lambda value: value if isinstance(value, str) else "file",
)
def test_other_files_are_named(data, message):
    Path("link.log").write_bytes(data)
    with pytest.raises(ScenarioError, match=message):
        fit("link.log")
