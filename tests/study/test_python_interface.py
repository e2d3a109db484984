"""What `import lossyloop` offers, and how its messages name arguments."""

import inspect
import json
import subprocess
import sys

import pytest
from support import cli

import lossyloop
from lossyloop import controller, launch, scenario, study
from lossyloop.cli.app import lossyloop as command_group

SHORT = {"run.steps": 20}
FUNCTIONS = [name for name in lossyloop.__all__ if inspect.isfunction(getattr(lossyloop, name))]


def test_the_import_loads_no_numpy():
    script = (
        "import sys, lossyloop; print(lossyloop.__version__); "
        "assert 'run' in dir(lossyloop) and 'numpy' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-P", "-c", script], text=True)
    assert printed[0].isdigit()


def test_the_old_paths_give_the_same_objects():
    for package in (controller, launch, scenario, study):
        for name in package.__all__:
            assert name in lossyloop.__all__
            assert getattr(lossyloop, name) is getattr(package, name)
    assert not hasattr(lossyloop, "swep")


def test_each_command_has_a_function():
    assert set(command_group.commands) - set(FUNCTIONS) <= {"node", "keys", "init", "watch"}


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "load_scenario"])
def test_docstrings_name_each_argument(name):
    function = getattr(lossyloop, name)
    assert function.__doc__
    parameters = inspect.signature(function).parameters
    assert [each for each in parameters if each not in function.__doc__] == []


def test_fit_gives_what_the_command_prints(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("a,b\n" + "1,1\n1,0\n0,1\n1,1\n1,0\n" * 20)
    fitted = lossyloop.fit(log, column="b")
    assert (fitted["sent"], fitted["delivered"]) == (100, 60)
    assert fitted == lossyloop.fit(str(log), column=2)
    assert fitted == json.loads(cli("fit", log, "--column", "b", "--json").stdout)
    with pytest.raises(lossyloop.ScenarioError, match="path of a file"):
        lossyloop.fit([1, 0, 1])


@pytest.mark.parametrize(
    ("function", "arguments", "named"),
    [
        ("run", {"in_process": True, "realtime": True}, "realtime=True .* in_process=True"),
        ("run", {"realtime": True}, "overrides="),
        ("sweep", {"warmup": 300}, "warmup=300"),
        ("sweep", {"jobs": 0}, "jobs, .* scheduler"),
        ("budget", {"max_cost": -1}, "max_cost"),
        ("reproduce", {"paths": 1}, "paths is 1"),
    ],
)
def test_errors_name_arguments(function, arguments, named):
    with pytest.raises(lossyloop.ScenarioError, match=named) as raised:
        getattr(lossyloop, function)(**arguments)
    assert "--" not in str(raised.value)


@pytest.mark.parametrize("function", ["run", "sweep", "reproduce"])
def test_a_folder_named_like_a_flag_keeps_its_name(function, tmp_path):
    folder = tmp_path / "--out out= {paths}"
    folder.mkdir()
    (folder / "notes.txt").touch()
    with pytest.raises(lossyloop.ScenarioError, match="another out=") as raised:
        getattr(lossyloop, function)(out=folder)
    assert str(folder) in str(raised.value)
    printed = cli(function, "--out", folder, status=2).stderr
    assert str(folder) in printed
    assert "another --out" in printed


def test_warnings_name_arguments_in_python_and_flags_in_the_command(caplog):
    lossyloop.sweep(lossyloop.load_scenario(None, SHORT), paths=1, warmup=1)
    assert "Raise run.steps and warmup" in caplog.text
    assert "--" not in caplog.text
    printed = cli("sweep", "--set", "run.steps=20", "--paths", 1, "--warmup", 1, "--no-report")
    assert "Raise run.steps and --warmup" in printed.stderr
