"""Text files as people save them, and as no one should."""

import codecs
import random
from contextlib import suppress
from pathlib import Path

import pytest
from support import scenario_of

from lossyloop.launch import ScenarioError, load_scenario
from lossyloop.readers.logs.traces import parse_log
from lossyloop.readers.text import BadFile, decode
from lossyloop.scenario.examples import example_text

MATRIX = [[0.5, -0.25], [0.001, 1.0]]
PING = (
    "PING host (192.0.2.1) 56(84) bytes of data.\n"
    "64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=1.5 ms\n"
    "64 bytes from 192.0.2.1: icmp_seq=3 ttl=64 time=1.5 ms\n\n"
    "4 packets transmitted, 2 received, 50% packet loss, time 3004ms\n"
)
ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "powershell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "code-page": lambda text: f"# Größe in °C\n{text}".encode("cp1252"),
    "old-mac": lambda text: text.replace("\n", "\r").encode(),
}


def matrix_in(content):
    Path("A.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return scenario_of("A.csv", [1, 1]).plant.A.tolist()


def pattern_in(content, **more):
    Path("log").write_bytes(content if isinstance(content, bytes) else content.encode())
    return scenario_of([[0.5]], [1], channel={"file": "log", **more}).table["channel"]["pattern"]


def scenario_in(content):
    Path("s.toml").write_bytes(content)
    return load_scenario("s.toml").table


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_encodings(encode):
    assert scenario_in(encode(example_text("paper"))) == load_scenario().table
    assert matrix_in(encode("0.5,-0.25\n0.001,1\n")) == MATRIX
    assert pattern_in(encode(PING)) == pattern_in(encode("1\n0\n1\n0\n")) == "1010"


@pytest.mark.parametrize(
    "text",
    [
        "0,5;-0,25\n0,001;1",
        "sep=;\n0,5;-0,25\n1,0E-03;1\n",
        "0,5\t-0,25\n0,001\t1\n",
        '"0,5","-0,25"\n"0,001","1"\n',
        "   5.0e-01  -2.5e-01\n   1.0e-03   1.0e+00\n",
        "0,5 -0,25\n0,001 1\n",
        "Plant A, 2024\n\nx1,x2\n0.5, -0.25\n,\n0.001, 1\n\n",
        "Matrix A;;\nx1;x2;\n0,5;\N{MINUS SIGN}0,25;\n0,001;1;\n",
        ",0,1\n0,0.5,-0.25\n1,0.001,1.0\n",
        ",level,flow\nlevel,0.5,-0.25\nflow,0.001,1.0\n",
        ",flow,level\nlevel,-0.25,0.5\nflow,1.0,0.001\n",
        ",x2,x1\ndx1,-0.25,0.5\ndx2,1.0,0.001\n",
        "x1 x2\nx2 0.001 1\nx1 0.5 -0.25\n",
        "x1,x2,why\n0.5,-0.25,from the data sheet\n0.001,1,\n",
        'x1;Note;x2\n0,5;"measured,\ntwice";-0,25\n0,001;2024;1\n',
        "0.5,-0.25,2nd try at this\n0.001,1\n",
        "state,x1,x2\n1,0.5,-0.25\n2,0.001,1\n",
    ],
)
def test_matrix_layouts(text):
    assert matrix_in(text) == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,O.25\n0,1", "'O.25' on line 1"),
        ("0.5,1\n0.1", "2 cells on line 1 but 1 on line 2"),
        ("0.5,\n0.1,1", "'' on line 1"),
        ("1.234;0,5\n0;1", "one decimal mark"),
        ("0.5,1\n#DIV/0!,1\n", "'#DIV/0!' on line 2"),
        ("x2,x1\n-0.25,0.5\n1,0.001\n", "columns out of order: x2, x1"),
        ("# x2 x1\n-0.25 0.5\n1 0.001\n", "columns out of order"),
        ("x2,0.001,1\nx1,0.5,-0.25\n", "rows out of order"),
        ("0.5,1,2 kg\n0,1,3 kg\n", "'2 kg' on line 1"),
        ('"1,250",0\n0,1\n', "decimals or for thousands"),
        ("1.250;0\n0;1\n", "decimals or for thousands"),
        ("x1,x2\n0.5,\n1,\n", "'' on line 2"),
        ("a,b\n", "no row of numbers"),
        ("", "is empty"),
    ],
)
def test_matrix_faults(text, message):
    with pytest.raises(ScenarioError, match=f"plant.A names .*A.csv, which .*{message}"):
        matrix_in(text)


def test_commas_that_could_be_either():
    Path("B.csv").write_text("0,5\n1,5\n")
    with pytest.raises(ScenarioError, match=r"ambiguous.*decimal commas"):
        scenario_of(MATRIX, "B.csv")
    assert scenario_of(MATRIX, "B.csv", plant__u_max=[1]).plant.B.tolist() == [[0.5], [1.5]]
    assert scenario_of(MATRIX, "B.csv", plant__u_max=[1, 1]).plant.B.tolist() == [[0, 5], [1, 5]]
    assert scenario_of(MATRIX, [1, 1], plant__x0="B.csv").plant.x0.tolist() == [0.5, 1.5]
    assert matrix_in("0,5\n1,5\n") == [[0, 5], [1, 5]]


@pytest.mark.parametrize(
    "text",
    [
        "1 0 0 1",
        "1,0,0,1\n",
        "1001",
        "Link test 3\ndelivered\n1\n0\n0\n1\n",
        "time;delivered\n0,1;1\n0,2;0\n0,3;0\n0,4;1\n",
        "seq,sent,Received,rtt\n0,1,TRUE,3.5\n1,1,FALSE,\n2,1,FALSE,\n3,1,TRUE,4\n",
        "seq,not_received\n5,0\n6,1\n7,1\n8,0\n",
        "seq,isError\n5,0\n6,1\n7,1\n8,0\n",
        "no loss\n1\n0\n0\n1\n",
        "packet lost\n0\n1\n1\n0\n",
        "delivered (0 = lost)\n1\n0\n0\n1\n",
    ],
)
def test_columns_of_zeros_and_ones(text):
    assert pattern_in(text) == "1001"


def test_an_unclear_column_must_be_named():
    with pytest.raises(ScenarioError, match=r"several columns.*up, down.*channel\.column"):
        pattern_in("up,down\n1,0\n1,1\n")
    assert pattern_in("up,down\n1,0\n1,1\n", column="Down") == "01"
    with pytest.raises(ScenarioError, match="'2' on line 3"):
        pattern_in("1\n0\n2\n")


def mutations(text, count):
    rng = random.Random(0)
    pieces = [
        *"01,;.-e\"'[]\n\t =#%\0\xff",
        "nan",
        "1e999",
        "9" * 30,
        "9" * 5000,
        "true",
        "seq=7 ",
        "²",
    ]
    for _ in range(count):
        data = bytearray(text.encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 1, 4, 40])] = rng.choice(pieces).encode(
                "latin-1"
            ) * rng.randint(0, 2)
        yield bytes(data)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("read", "text"),
    [
        (
            scenario_in,
            "\n".join(line.partition("#")[0] for line in example_text("paper").split("\n")),
        ),
        (scenario_in, example_text("quadruple-tank").partition("format = 3")[2]),
        (matrix_in, "x1,x2\n0.5,-0.25\n0.001,1\n"),
        (matrix_in, "0,5;-0,25\n0,001;1\n"),
        (lambda data: scenario_of(data.decode("latin-1"), [1, 1]), "[0.5 -0.25; 0.001 1]"),
        (pattern_in, PING),
        (
            pattern_in,
            "Pinging h with 32 bytes of data:\nRequest timed out.\nSent = 2, Received = 0",
        ),
        (pattern_in, "time,ok\n0.1,1\n0.2,0\n0.3,1\n"),
    ],
    ids=["paper", "tank", "csv", "semicolons", "matlab", "ping", "windows", "column"],
)
def test_fuzzing_gives_only_our_errors(read, text):
    accepted = 0
    for data in mutations(text, 600):
        with suppress(ScenarioError):
            read(data)
            accepted += 1
    assert 0 < accepted < 600


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "h : [0], 64 bytes, 4.1 ms (4.1 avg)\nh : [1], timed out\nh : xmt/rcv/%loss = 2/1/50%\n",
        "h : 4.10 - 4.20\n",
        "x 0 33000\nh 0 gw\np 0 4100 33000\nx 0 33001\nx 1 33002\np 1 5 33002\n",
        "20260105100000,a,5001,b,4000,3,0.0-1.0,90,720,0.2,3,89,4,0\n",
        "Ping an 192.0.2.1 mit 32 Bytes:\nVon h: Bytes=32 Zeit=4ms TTL=64\nNichts.\n",
        "seq\n253\n255\n0\n1\n",
        'seq,rtt_ms,note\n1,4.5,"a\nb"\n2,,c\n',
    ],
    ids=["fping", "fping-list", "mtr", "iperf", "windows", "sequence", "delays"],
)
@pytest.mark.slow
def test_damaged_logs_give_only_our_errors(text):
    accepted = 0
    for data in mutations(text, 600):
        with suppress(BadFile):
            parse_log(decode(data))
            accepted += 1
    assert 0 < accepted < 600
