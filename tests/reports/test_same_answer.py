"""Each page opens with the words with which its command does."""

import re
from html import unescape
from pathlib import Path

import pytest
from support import ROOT, cli

LOOP = ROOT / "tests/data/link-1/scenario.toml"
COMMANDS = {
    "run": ["--in-process"],
    "sweep": ["--paths", 2],
    "risk": ["--paths", 1024, "--steps", 100],
    "verify": ["--set", "require.max_cost=90"],
    "budget": ["--for", "link", "--max-cost", 6, "--paths", 30, "--chance", 0.5],
}


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_a_page_opens_with_the_answer_of_its_command(command, monkeypatch):
    monkeypatch.setattr("lossyloop.reports.pages.rendering._figures", lambda *_: "")
    printed = cli(command, LOOP, *COMMANDS[command], "--out", "here").stdout
    answer = re.search("</h1>\n<p[^>]*>(.*)</p>", Path("here/report.html").read_text())[1]
    words = unescape(answer).split()
    assert len(words) > 3
    assert printed.split()[: len(words)] == words
