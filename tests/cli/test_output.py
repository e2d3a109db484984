"""What the commands print: the answer first, in lines that fit, and only what bears on the loop."""

import os
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
from command_line import in_this_process
from support import LOSSYLOOP, cli, cli_json, mentions, printed, sets, slow

import lossyloop
from lossyloop.reports.wrapping import wrapped
from lossyloop.scenario.examples import EXAMPLES

OF_THE_DRIFT = re.compile("zeta|reachab|null.control", re.IGNORECASE)
RUN = ("--in-process", "--no-report", "--overwrite", "--out", "run", *sets(run__steps=20))
STUDY = ("--jobs", 1, "--no-report")
LIMITED_LQR = sets(controller="{kind = 'lqr'}", plant__x_max=20, run__steps=50)
TOO_MUCH_GAIN = sets(controller__kp=30)


def output(*arguments, status=0):
    """Both streams, as they are."""
    done = in_this_process(list(map(str, arguments)))
    assert done.returncode == status, done.stderr
    return f"{done.stderr}\n{done.stdout}"


def too_wide(text):
    return [line for line in text.splitlines() if len(line) > 100]


def written(name):
    cli("init", name)
    return f"{name}.toml"


@pytest.mark.parametrize("name", [name if name == "paper" else slow(name) for name in EXAMPLES])
def test_the_quick_commands_fit_100_columns(name):
    source = f"{name}.toml"
    texts = [output("init", name)]
    for detail in ((), ("--verbose",)):
        texts += [output("check", source, *detail), output("run", source, *RUN, *detail)]
    assert too_wide("\n".join(texts)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, arguments, status",
    [
        ("paper", ("risk", "--paths", 1024, "--steps", 100, *LIMITED_LQR, *STUDY), 0),
        ("platoon", ("sweep", "--paths", 2, *sets(run__steps=30), *STUDY), 0),
        ("platoon", ("export", "--out", "c"), 0),
        ("paper", ("budget", "--max-cost", 50, "--paths", 4, *LIMITED_LQR, *STUDY), 0),
        ("servo", ("verify", *sets(require__max_cost=1e-9), *STUDY), 1),
    ],
)
def test_the_slow_commands_fit_100_columns(name, arguments, status):
    text = output(*arguments, written(name), "--verbose", status=status)
    assert too_wide(text) == []
    assert "Next: " in text


@pytest.mark.slow
def test_nothing_about_a_pid_speaks_of_the_drift_or_of_null_controls():
    source, verbose = written("process"), ("--verbose", "--jobs", 1)
    short = ("--paths", 4, "--steps", 40, "--warmup", 5)
    texts = [
        output("check", source, "--verbose"),
        output("run", source, "--in-process", "--verbose", *sets(run__steps=20)),
        output("sweep", source, "--paths", 2, "--vary", "controller.kp=0.5,1", *verbose),
        output("verify", source, *sets(require__max_packet_share=1), *verbose),
        output("compare", source, *short, "--jobs", 1),
    ]
    assert too_wide("\n".join(texts)) == []
    pages = [page.read_text() for page in Path("runs").glob("*/report.html")]
    assert len(pages) == 4
    pages.append(lossyloop.check(source)._repr_html_())
    # A picture may be in base 64, which can spell anything.
    words = re.sub(r"base64,[\w+/=\s]+", "", "\n".join([*texts, *pages]))
    assert OF_THE_DRIFT.findall(words) == []


def test_the_papers_controller_is_shown_with_its_drift_and_its_null_controls():
    assert mentions(printed("check"), "Reachability index 3", "zeta", "4.8232")
    assert "Null controls" in printed("run", *RUN)


@pytest.mark.slow
def test_the_verdict_has_its_main_cause_and_the_other_reasons_are_details():
    source = written("cart-pole")
    done = cli("run", source, *RUN)
    assert "Warning" not in done.stderr
    answer = " ".join(done.stdout.split("\n\n")[0].split())
    assert mentions(answer, "not guaranteed", "unstable", "1.1177")
    assert "ACK" not in done.stdout
    details, reasons = printed("run", source, *RUN, "-v"), cli_json("run", source, *RUN)["reasons"]
    assert len(reasons) > 3 and all(reason in details for reason in reasons)


def test_with_json_the_verdict_is_one_warning():
    lines = cli("run", *RUN, *sets(controller__kind="mpc"), "--json").stderr.splitlines()
    (warning,) = (line for line in lines if line.startswith("Warning"))
    assert mentions(warning, "not guaranteed", "drift")


@pytest.mark.slow
def test_an_unstable_loop_is_announced_before_it_runs_and_in_the_answer():
    source = written("process")
    done = cli("run", source, *RUN, *TOO_MUCH_GAIN)
    assert "unstable" in done.stderr and "unstable" in done.stdout.split("\n\n")[0]
    assert "unstable" in cli("check", source, *TOO_MUCH_GAIN).stdout.splitlines()[0]


def test_the_next_command_can_be_pasted():
    Path("my loops").mkdir()
    text = cli("init", "paper", "--out", "my loops/a loop.toml").stdout
    program, *words = shlex.split(re.search("`(.*)`", text)[1])
    assert (program, words) == ("lossyloop", ["check", "my loops/a loop.toml"])
    assert "'my loops/a loop.toml'" in cli(*words).stdout


def test_an_error_is_wrapped_but_not_inside_a_path():
    path = "a folder/with a name/that is long enough/to need most/of a line/and then some/more.toml"
    text = output("check", path, status=2)
    assert path in text and too_wide(text) == []


@pytest.mark.parametrize(
    "whole",
    [
        "`lossyloop risk a.toml`",
        'actuator.timing = "tick"',
        "plant.A = [[1, 2], [3, 4]]",
        "--set plant.dt=0.01",
        "--effort 3",
        "0.1 ± 0.02",
        "some/long-path/with-hyphens.toml",
    ],
)
def test_what_may_be_pasted_stays_on_one_line(whole):
    for words in range(35, 52):
        text = f"{'a ' * words}{whole}, {'b ' * 30}c"
        lines = wrapped(text)
        assert " ".join(lines) == text and max(map(len, lines)) <= 100
        assert any(whole in line for line in lines)


def test_a_fit_opens_with_its_answer_and_is_still_toml():
    rows = [f"{number},{4 + number % 3 if number % 10 else 'lost'}" for number in range(1, 402)]
    Path("link.csv").write_text("\n".join(["seq,rtt_ms", *rows]))
    text = cli("fit", "link.csv").stdout
    assert mentions(text.splitlines()[0], "90.02%", "401 packets", "2.5 ms")
    assert "channel" in tomllib.loads(text) and too_wide(text) == []


def test_the_help_lists_the_commands_in_the_order_of_their_use():
    text = cli("--help").stdout
    names = re.findall(r"^  (\w+)  ", text, re.MULTILINE)
    path = ["init", "fit", "check", "run", "compare", "risk", "verify", "export", "node"]
    assert [name for name in names if name in path] == path
    assert too_wide(text + "".join(cli(name, "--help").stdout for name in names)) == []


@pytest.mark.slow
def test_a_terminal_shows_progress_on_one_line_and_wipes_it():
    pty = pytest.importorskip("pty")
    Path("slow.py").write_text("import time\ntime.sleep(2.5)\ndef f(x, u):\n    return u - x\n")
    Path("slow.toml").write_text(
        'plant = {dt = 0.1, x0 = [1], u_max = 1}\ntruth = {code = "slow.py:f", continuous = true}\n'
        "noise = {covariance = 1}\nchannel = {delivery = 1}\n"
    )
    ours, theirs = pty.openpty()
    with subprocess.Popen([*LOSSYLOOP, "check", "slow.toml"], stdout=theirs, stderr=theirs):
        os.close(theirs)
        sent = b""
        with open(ours, "rb", buffering=0) as terminal:
            while b"Next" not in sent:
                sent += terminal.read(4096)
    *rewritten, wipe, answer = sent.decode().split("\r\n")[0].split("\r")
    assert rewritten[-1].startswith("Working") and wipe == " " * len(rewritten[-1])
    assert answer.startswith("slow.toml: ")
