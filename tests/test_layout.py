"""Each folder imports only what the architecture allows, and exports only what is promised."""

import ast
import importlib
import re

import pytest
from support import ROOT

ROLES = {"protocol", "plant", "channel", "actuator", "controller"}
MAY_IMPORT = {
    "protocol": set(),
    "plant": {"protocol"},
    "channel": {"protocol"},
    "actuator": {"protocol"},
    "controller": {"protocol", "plant.model", "plant.noise", "channel.laws", "channel.link"},
    "scenario": ROLES,
    "launch": ROLES | {"scenario"},
    "study": ROLES | {"scenario", "launch"},
    "cli": ROLES | {"scenario", "launch", "study"},
}
PUBLIC = {
    "protocol": {"VERSION"},
    "controller": {"Policy"},
    "launch": {"Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run"},
    "study": {"Sweep", "budget", "check", "load_sweep", "report", "reproduce", "sweep"},
    "cli": {"main"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports(folder):
    allowed = tuple(f"lossyloop.{name}." for name in MAY_IMPORT[folder] | {folder})
    ours = [
        name
        for path in (ROOT / folder).rglob("*.py")
        for name in imports(path)
        if name.startswith("lossyloop")
    ]
    assert ours
    assert [name for name in ours if not f"{name}.".startswith(allowed)] == []


@pytest.mark.parametrize("folder", ["plant", "channel", "actuator", "controller"])
def test_roles_have_no_socket_clock_or_file(folder):
    used = {name.split(".")[0] for name in imports(ROOT / folder / "role.py")}
    assert not used & {"zmq", "socket", "time", "os", "pathlib"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_public_names(folder):
    package = importlib.import_module(f"lossyloop.{folder}")
    assert set(package.__all__) == PUBLIC.get(folder, set())
    assert all(hasattr(package, name) for name in package.__all__)


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []
