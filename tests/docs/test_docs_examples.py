"""Follows each page as a reader would: saves its files, and runs its commands and its Python."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command_line import TIMEOUT, in_this_process
from markdown_pages import PAGES, blocks, commands, file_name

pytestmark = pytest.mark.slow

EXTENDING = "docs/guides/extending.md"
STUDY = "--jobs 1 --no-report"
# Added to each command, to keep it short. The last of a flag counts.
LESS_WORK = {
    "run": "--no-report",
    "sweep": f"{STUDY} --paths 2",
    "budget": f"{STUDY} --paths 8 --set run.steps=100 --warmup 20",
    "compare": f"{STUDY} --paths 4 --steps 40 --warmup 10",
    "risk": f"{STUDY} --paths 1024 --steps 100",
    "verify": f"{STUDY} --effort 1",
    "reproduce": f"{STUDY} --paths 2",
}


def shortened(words):
    if words[0] in ("node", "watch") or "--external" in words:
        return [*words, "--help"]  # it would wait for someone, so only its flags are checked
    more = LESS_WORK.get(words[0], "").split()
    if words[0] == "run":
        more += ["--set", "run.steps=5"] if "--realtime" in words else ["--in-process"]
    return words + more


def follow(words):
    if words[0] == "init":  # a later section may start afresh
        Path(f"{words[1]}.toml").unlink(missing_ok=True)
    done = in_this_process(shortened(words))
    assert done.returncode == 0, (words, done.stdout, done.stderr)


def write_ping_log():
    rng = np.random.default_rng(0)
    replies = [
        f"[{1e9 + 0.02 * number:.6f}] 64 bytes from 192.0.2.7: icmp_seq={number} ttl=64 "
        f"time={rng.uniform(4, 16):.2f} ms"
        for number in range(1, 301)
        if rng.random() < 0.95
    ]
    head = "PING 192.0.2.7 (192.0.2.7) 56(84) bytes of data."
    tail = f"300 packets transmitted, {len(replies)} received"
    Path("ping.log").write_text("\n".join([head, *replies, "", tail, ""]))


def has_an_example(page):
    return any(commands(code) or kind == "python" for kind, code in blocks(PAGES[page]))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in (EXTENDING, "README.md") and has_an_example(page)],
)
def test_the_examples_run(page):
    write_ping_log()
    names = {}
    for kind, code in blocks(PAGES[page]):
        if file_name(code):
            Path(file_name(code)).write_text(code)
        elif kind == "python":
            exec(code, names)
        for words in commands(code):
            follow(words)


# Stands in for an edited checkout: each package also looks in the working folder.
WITH_EXTENSIONS = """
import importlib, pathlib, sys
from lossyloop.scenario.kinds.registry import KINDS
from lossyloop.scenario.laws.registry import LAWS
for name, target in {entries}:
    (LAWS if ".laws." in target else KINDS)[name] = target
for file in map(pathlib.Path, {files}):
    package = ".".join(["lossyloop", *file.parent.parts])
    importlib.import_module(package).__path__.append(str(file.parent))
    importlib.import_module(package + "." + file.stem)
from lossyloop.cli.app import dispatch
from lossyloop.controller import chain, design
from lossyloop.controller.stages.heartbeat import Heartbeat
design.Sender = lambda *parts: chain.Sender(*parts[:-1], (*parts[-1], Heartbeat(10)))
for words in {commands}:
    sys.argv = ["lossyloop", *words]
    assert dispatch() == 0, words
"""


def test_the_extensions_run():
    text = PAGES[EXTENDING]
    files = {file_name(code): code for _, code in blocks(text) if file_name(code)}
    for name, code in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(code)
    script = WITH_EXTENSIONS.format(
        entries=re.findall(r'"([\w-]+)": "(lossyloop\.[\w.:]+)"', text),
        files=list(files),
        commands=[shortened(words) for words in commands(text)],
    )
    done = subprocess.run(
        [sys.executable, "-P", "-c", script], capture_output=True, text=True, timeout=TIMEOUT
    )
    assert done.returncode == 0, done.stderr
    assert "gentle" in done.stdout


def test_the_readme_leads_from_a_ping_log_to_firmware():
    write_ping_log()
    for _, code in blocks(PAGES["README.md"]):
        if file_name(code):
            Path(file_name(code)).write_text(code)
        elif "[controller]" in code:  # what `compare` prints, to be pasted
            scenario = Path("motor.toml").read_text()
            own = re.search(r"^\[controller\].*?\n\n", scenario, re.M | re.S)[0]
            follow([*commands(code)[0], "--set", "uncertainty.gain=0"])
            Path("motor.toml").write_text(scenario.replace(own, code[code.index("[controller]") :]))
        else:
            for words in commands(code):
                follow(words)
    assert Path("firmware/include/lossyloop.h").exists()
