"""Each folder imports only what the architecture allows, and exports only what is promised."""

import ast
import importlib
from collections import Counter, defaultdict
from graphlib import TopologicalSorter

import pytest
from support import ROOT

MOST_MODULES = 13  # about a dozen
ROLES = {"protocol", "plant", "channel", "actuator", "controller"}
MAY_IMPORT = {
    "protocol": set(),
    "plant": {"protocol"},
    "channel": {"protocol"},
    "actuator": {"protocol"},
    "controller": ROLES,  # but only their models: see the test of that
    "readers": set(),
    "scenario": ROLES | {"readers"},
    "launch": ROLES | {"readers", "scenario"},
    "study": ROLES | {"readers", "scenario", "launch"},
    "export": ROLES | {"readers", "scenario", "launch", "study"},
    "reports": ROLES | {"readers", "scenario", "launch", "study", "export"},
    "cli": ROLES | {"readers", "scenario", "launch", "study", "export", "reports"},
    "api": ROLES | {"readers", "scenario", "launch", "study", "export", "reports"},
}
PUBLIC = {
    "protocol": {"VERSION"},
    "controller": {"Policy"},
    "scenario": {"schema"},
    "launch": {"Run", "Scenario", "ScenarioError", "load_run", "load_scenario", "plan", "run"},
    "study": {
        "Sweep",
        "budget",
        "check",
        "compare",
        "export",
        "fit",
        "load_sweep",
        "report",
        "reproduce",
        "risk",
        "sweep",
        "verify",
    },
    "cli": {"main"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def our_imports(folder):
    """From the folder and its subfolders, as (file, name without `lossyloop.`)."""
    found = [
        (path.relative_to(ROOT).as_posix(), name.removeprefix("lossyloop").removeprefix("."))
        for path in (ROOT / folder).rglob("*.py")
        for name in imports(path)
        if name.split(".")[0] == "lossyloop"
    ]
    assert found
    return found


def is_within(name, modules):
    return any(name == module or name.startswith(f"{module}.") for module in modules)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports(folder):
    allowed = MAY_IMPORT[folder] | {"_studies" if folder == "api" else folder, "_lazy"}
    # These name the public functions of api/, only to load them on first use.
    exempt = ("launch/__init__.py", "study/__init__.py")
    found = [each for each in our_imports(folder) if each[0] not in exempt]
    assert [each for each in found if not is_within(each[1], allowed)] == []


def subpackage_imports(folder):
    """For each subpackage at any depth, those beside it that it imports."""
    graph = defaultdict(set)
    for file, name in our_imports(folder):
        ours, theirs = file.split("/")[:-1], name.split(".")
        for depth in range(1, min(len(ours), len(theirs))):
            are_siblings = ours[:depth] == theirs[:depth] and ours[depth] != theirs[depth]
            if are_siblings and ROOT.joinpath(*theirs[: depth + 1]).is_dir():
                graph["/".join(ours[: depth + 1])].add("/".join(theirs[: depth + 1]))
    return graph


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_no_subpackages_import_each_other(folder):
    TopologicalSorter(subpackage_imports(folder)).prepare()  # its CycleError lists the cycle


def test_imports_between_subpackages_are_seen():
    assert "scenario/keys" in subpackage_imports("scenario")["scenario/tables"]


def test_the_controller_imports_the_models_of_its_peers_and_not_their_roles():
    roles = {"plant.role", "channel.role", "actuator.role"}
    assert [each for each in our_imports("controller") if is_within(each[1], roles)] == []


def test_every_package_has_a_rule():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("top", [*MAY_IMPORT, "benchmarks", "tests"])
def test_no_folder_holds_more_than_about_a_dozen_modules(top):
    modules = [path for path in (ROOT / top).rglob("*.py") if not path.name.startswith("__")]
    counts = Counter(path.parent for path in modules)
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


@pytest.mark.parametrize("folder", ["plant", "channel", "actuator", "controller"])
def test_roles_have_no_socket_clock_or_file(folder):
    used = {name.split(".")[0] for name in imports(ROOT / folder / "role.py")}
    assert not used & {"zmq", "socket", "time", "os", "pathlib"}


@pytest.mark.parametrize("folder", [folder for folder in MAY_IMPORT if folder != "api"])
def test_public_names(folder):
    package = importlib.import_module(f"lossyloop.{folder}")
    assert set(package.__all__) == PUBLIC.get(folder, set())
    assert all(hasattr(package, name) for name in package.__all__)
