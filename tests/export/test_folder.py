"""The `export` command, and the folder that it writes."""

import errno
import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from builds import SANITIZERS, STRICT, compiled
from scipy.linalg import solve_discrete_are
from support import cli, cli_json, example, finish, loop_of, mentions, tool, wait_for

import lossyloop
from lossyloop.controller.design import Design
from lossyloop.controller.stages.stage import Stateless

HEATER = """\
plant = { A = [[0.98]], B = [0.4], dt = 0.01, u_max = 5, x0 = [40] }
noise = { covariance = 1e-4 }
sensor = { C = [[2]], covariance = 0.01 }
channel = { delivery = 0.9 }
controller = { kind = "lqr", Q = 3, R = 0.5 }
"""
OWN_LAW = "class Law:\n    def control(self, now):\n        return 1.0\n"


@pytest.fixture
def heater():
    Path("heater.toml").write_text(HEATER)
    return "heater.toml"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_gains_are_those_of_the_riccati_equations(heater):
    told = cli("export", heater, "--out", "out").stdout
    assert mentions(told.splitlines()[0], "lqr", "actuator", "out", "float")
    assert max(map(len, told.splitlines())) <= 100
    P = solve_discrete_are([[0.98]], [[0.4]], [[3]], [[0.5]])
    S = solve_discrete_are([[0.98]], [[2]], [[1e-4]], [[0.01]])
    design = json.loads(Path("out/design.json").read_text())
    assert (design["format"], design["A"], design["C"]) == (1, [[0.98]], [[2]])
    for record in (design, cli_json("check", heater)):
        assert record["gain"] == pytest.approx(0.4 * P * 0.98 / (0.5 + 0.16 * P))
        assert record["kalman_gain"] == pytest.approx(2 * S / (4 * S + 0.01))
    assert {Path("out", name) for name in design["files"]} == set(contents("out"))
    assert lossyloop.load_scenario("out/scenario.toml").table == loop_of(heater).table


def test_only_an_earlier_export_is_replaced_and_only_on_request(heater):
    Path("mine").mkdir()
    Path("mine/README.md").write_text("mine")
    assert "no export" in cli("export", heater, "--out", "mine", "--overwrite", status=2).stderr
    lossyloop.export(heater, out="out")
    assert "--overwrite" in cli("export", heater, "--out", "out", status=2).stderr
    design = json.loads(Path("out/design.json").read_text())
    design["files"] += ["src/old.c", "../mine/README.md"]
    Path("out/design.json").write_text(json.dumps(design))
    for name in ("old", "board"):
        Path(f"out/src/{name}.c").touch()
    record = cli_json("export", heater, "--out", "out", "--overwrite", "--precision", "double")
    assert (record["precision"], record["controller"]) == ("double", True)
    assert Path("out/src/board.c").exists() and not Path("out/src/old.c").exists()
    assert Path("mine/README.md").read_text() == "mine"
    with pytest.raises(lossyloop.ScenarioError, match="precision"):
        lossyloop.export(heater, out="other", precision="half")


def test_a_full_disk_leaves_no_half_folder(heater, monkeypatch):
    lossyloop.export(heater, out="out")
    before, write = contents("out"), Path.write_bytes

    def fill_up(path, content):
        if "README" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    for out in ("out", "new/out"):
        arguments = ["--out", out, "--overwrite", "--precision", "double"]
        assert "No space" in cli("export", heater, *arguments, status=1).stderr
    assert contents("out") == before
    assert not Path("new").exists()


def test_names_stay_text(heater):
    name = '*/ #error "x" | <script> [a](b) `c` ${d}'
    lossyloop.export(loop_of(heater), out="plain")
    lossyloop.export(loop_of(heater, plant__states=[name]), out="named")
    plain = {path.name: text for path, text in contents("plain").items()}
    changed = {path.name for path, text in contents("named").items() if text != plain[path.name]}
    assert changed == {"README.md", "design.json", "scenario.toml"}
    (row,) = [line for line in Path("named/README.md").read_text().splitlines() if "script" in line]
    cell = row.removeprefix("| `x[0]` | ").removesuffix(" |")
    assert re.sub(r"\\(.)", r"\1", cell) == name
    assert not set(re.sub(r"\\.", "", cell)) & set("*|<>[]`")


@pytest.mark.slow
def test_the_function_outlives_the_import_of_its_subpackage():
    code = "import lossyloop.export.parts; from lossyloop import export; assert callable(export)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_users_code_is_refused_by_name_and_its_actuator_exported(heater, caplog):
    Path("law.py").write_text(OWN_LAW)
    table = 'controller = { kind = "python", code = "law.py:Law" }\n'
    Path(heater).write_text(HEATER.rpartition("controller")[0] + table)
    told = cli("export", heater, "--out", "out", status=2)
    assert mentions(told.stdout, "only the actuator")
    assert mentions(told.stderr, "cannot be exported", "python")
    subprocess.run([compiled("out", "replay", "out/test/replay.c")], check=True)
    compiled("out", "udp", "out/example/udp.c")
    Path("law.py").unlink()
    again = cli("export", "out/scenario.toml", "--out", "out", "--overwrite", "--json", status=2)
    assert json.loads(again.stdout)["controller"] is False
    caplog.clear()
    assert lossyloop.export("out/scenario.toml", out="again")["controller"] is False
    assert mentions(caplog.text, "cannot be exported", "python")


@pytest.mark.slow
def test_compare_says_whether_its_choice_exports(heater):
    arguments = ["compare", heater, "--paths", 4, "--steps", 20, "--jobs", 1, "--no-report"]
    assert "`lossyloop export`" in cli(*arguments, "--out", "out").stdout
    summary = json.loads(Path("out/summary.json").read_text())
    assert (summary["exportable"], summary["export_refusal"]) == (True, None)


@pytest.fixture(scope="module")
def cart_pole(tmp_path_factory):
    """With most of the runtime in use."""
    folder = tmp_path_factory.mktemp("cart-pole")
    scenario = example("cart-pole", actuator__rate_max=300, actuator__resolution=0.01)
    assert lossyloop.export(scenario, out=folder)["controller"]
    return folder


@pytest.mark.slow
@pytest.mark.xdist_group("cart-pole")
@pytest.mark.parametrize(
    ("compiler", "standard", "flags"),
    [("clang", "c99", []), ("g++", "c++11", ["-xc++"])],
)
def test_each_compiler_builds_it_and_its_vectors_pass(cart_pole, compiler, standard, flags):
    sources = [*flags, cart_pole / "test/replay.c"]
    replay = compiled(cart_pole, "replay", *sources, compiler=compiler, standard=standard)
    subprocess.run([replay], check=True)


@pytest.mark.slow
@pytest.mark.xdist_group("cart-pole")
def test_the_sanitizers_find_no_fault_with_the_vectors_or_with_damaged_bytes(cart_pole):
    gcc = [tool("gcc"), "-std=c99", *STRICT, *SANITIZERS, f"-I{cart_pole}/include"]
    subprocess.run([*gcc, "-c", *cart_pole.glob("src/*.c")], check=True)
    for main in (cart_pole / "test/replay.c", Path(__file__).parent / "fuzz.c"):
        subprocess.run([*gcc, main, *Path().glob("*.o"), "-o", main.stem, "-lm"], check=True)
    subprocess.run(["./replay"], check=True)
    accepted, refused, moves = map(int, subprocess.check_output(["./fuzz", "1000", "1"]).split())
    assert min(accepted, refused, moves) > 200


@pytest.mark.slow
@pytest.mark.xdist_group("cart-pole")
def test_the_runtime_needs_no_heap_no_output_and_no_global_state(cart_pole):
    flags = ["-r", "-nostdlib", "-fno-pie", "-fno-stack-protector", f"-I{cart_pole}/include"]
    subprocess.run([tool("gcc"), *flags, *cart_pole.glob("src/*.c"), "-o", "whole.o"], check=True)
    symbols = [line.split()[-2:] for line in subprocess.getoutput("nm whole.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtRrU")
    declared = subprocess.getoutput("gcc -E -P -include math.h -include string.h -xc /dev/null")
    assert all(re.search(rf"\b{name} ?\(", declared) for kind, name in symbols if kind == "U")


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_cmake_builds_a_loop_that_runs_over_udp(heater, spawn):
    lossyloop.export(heater, out="my firmware")
    flags = f"-DCMAKE_C_FLAGS={' '.join(STRICT)}"
    steps = [["-S", "my firmware", "-B", "build", "-DCMAKE_BUILD_TYPE=Debug", flags]]
    for arguments in (*steps, ["--build", "build"], ["--build", "build", "--target", "test"]):
        subprocess.run([tool("cmake"), *arguments], check=True)
    assert "ll_controller" in subprocess.check_output(["build/sizes"], text=True)
    ours, theirs = free_port(), free_port()
    controller = spawn("controller", theirs, "127.0.0.1", ours, 100, program=["build/udp"])
    wait_for(lambda: psutil.Process(controller.pid).net_connections("udp"))
    command = ["build/udp", "actuator", str(ours), "127.0.0.1", str(theirs), "100"]
    told = subprocess.check_output(command, text=True)
    assert abs(float(told.split("x =")[1])) < 1 < 40 * 0.98**100  # left alone
    finish(controller)


def test_a_stage_without_a_twin_in_c_is_refused(monkeypatch):
    class Added(Stateless):
        def step(self, state, situation, own):
            pass

    monkeypatch.setattr(Design, "_on_measurement", lambda self: [Added()])
    found = lossyloop.export(out="out")
    assert not found["controller"] and "stage Added" in str(found)
