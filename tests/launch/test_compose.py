"""compose.yaml and the Dockerfile, across four network namespaces of the test's own."""

import json
import os
import signal
import stat
import tempfile
from pathlib import Path

import numpy as np
import pytest
from containers import Composition, build_image, compose_config, dockerfile
from support import ROOT, example, finish, mentions, recorded, require, slow, wait_for

from lossyloop.launch import load_run, run
from lossyloop.protocol.messages import ROLES

DEMO = ("compose.yaml", "compose.demo.yaml")


@pytest.fixture(scope="module")
def image():
    require(os.geteuid() == 0, "root, for network namespaces")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        build_image(Path(folder))
        yield Path(folder)


@pytest.fixture
def volumes(image):
    folder = Path(tempfile.mkdtemp(dir=image))
    folder.chmod(0o755)
    return folder


def run_folder(volumes):
    return wait_for(lambda: next((volumes / "runs").glob("run-*"), None))


def test_each_service_is_unprivileged_and_reaches_only_its_neighbours():
    services = compose_config({})["services"]
    assert sorted(services) == sorted(ROLES)
    assert dockerfile("USER") == ["1000:1000"]
    for index, role in enumerate(ROLES):
        service = services[role]
        reached = {
            name
            for name, other in services.items()
            if other["networks"].keys() & service["networks"].keys()
        }
        assert reached == set(ROLES) - {ROLES[index - 2]}
        assert service["user"] == "1000:1000"
        assert "ports" not in service


@pytest.mark.parametrize(
    ("path", "files"),
    [("mine.toml", ()), slow("./mine.toml", ()), slow("/a/mine.toml", ()), slow("a/b.toml", DEMO)],
)
def test_the_scenario_is_a_file_however_its_path_is_written(path, files):
    services = compose_config({"LOSSYLOOP_SCENARIO": path}, files)["services"]
    for role in ROLES:
        assert f"{ROOT.resolve() / path}:/srv/scenario.toml:ro" in services[role]["volumes"]


@pytest.mark.slow
def test_in_the_platoon_each_truck_reaches_only_the_channel_and_the_plant():
    services = compose_config({}, ["compose.platoon.yaml"])["services"]
    trucks = example("platoon").wiring.actuators
    assert len(services) == 3 + len(trucks)
    binds, connects = (
        dict(each.split("=") for each in services[name]["environment"][f"LOSSYLOOP_{key}"].split())
        for name, key in (("plant", "BIND"), ("channel", "CONNECT"))
    )
    for truck in trucks:
        own = services[truck.name]
        reached = {name for name in services if services[name]["networks"].keys() & own["networks"]}
        assert reached == {"channel", "plant", truck.name}
        assert own["command"][-2:] == ["--name", truck.name]
        assert connects[truck.name] == f"tcp://{truck.name}:5700"
        assert own["environment"]["LOSSYLOOP_CONNECT"] == binds[truck.name].replace(
            "0.0.0.0", "plant"
        )


def test_the_demo_shows_its_page_to_this_host_alone():
    services = compose_config({}, DEMO)["services"]
    page = services.pop("watch")
    assert page["ports"] == ["127.0.0.1:8050:8050/tcp"]
    assert page["volumes"] == [f"{ROOT.resolve()}/runs:/srv/runs:ro"]
    for node in services.values():
        assert "ports" not in node
        assert not node["networks"].keys() & page["networks"].keys()
        (scenario,) = (each for each in node["volumes"] if "/srv/scenario.toml" in each)
        assert Path(scenario.split(":")[0]).samefile(ROOT / "scenario/examples/cart-pole.toml")


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_the_demo_balances_the_pole_while_its_page_follows(image, volumes, spawn):
    with Composition(image, volumes, {}, DEMO) as composition:

        def news():
            return json.loads(composition.fetch("watch", 8050, "/news") or "{}")

        page = spawn(program=composition.command("watch"))
        assert wait_for(news)["status"] == "waiting"
        nodes = [spawn(program=composition.command(role)) for role in ROLES]
        wait_for(lambda: recorded(run_folder(volumes)) > 150)
        assert news()["status"] == "running"
        nodes[0].send_signal(signal.SIGINT)
        finish(nodes[0], 130)
        assert news()["status"] == "interrupted"
        page.send_signal(signal.SIGINT)
        finish(page)
    result = load_run(run_folder(volumes))
    assert abs(result.states[:, 2]).max() < 0.3
    assert result.summary["realtime"]["links"]["measurements"]["sent"] > 100


@pytest.mark.slow
def test_the_services_complete_a_run_with_keys_of_their_own(image, volumes, spawn):
    with Composition(image, volumes, {}) as composition:
        for node in [spawn(program=composition.command(role)) for role in ROLES]:
            finish(node)
    folder = run_folder(volumes)
    assert load_run(folder).states == pytest.approx(run(in_process=True).states, abs=1e-8)
    assert (folder / "report.html").stat().st_uid == 1000
    for role in ROLES:
        (secret,) = (volumes / f"{role}-key").iterdir()
        assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert not list((volumes / "public-keys").glob("*secret"))


@pytest.mark.slow
def test_keys_kept_from_another_user_are_explained(image, volumes, spawn):
    with Composition(image, volumes, {}) as first:
        assert "gave up" in finish(spawn("--timeout", 0.1, program=first.command("plant")), 1)
    with Composition(image, volumes, {"LOSSYLOOP_USER": "1001:1001"}) as second:
        errors = finish(spawn(program=second.command("plant")), 2)
        assert mentions(errors, "user 1000", "user 1001")
        assert "docker compose down --volumes" in errors
        # Half the mend is not enough: the public key is the first user's too.
        (volumes / "plant-key" / "plant.key_secret").unlink()
        errors = finish(spawn(program=second.command("plant")), 2)
        assert mentions(errors, "plant.key", "written", "user 1000")


@pytest.mark.slow
def test_a_real_time_run_survives_packet_loss_and_a_cut(image, volumes, spawn):
    settings = "plant.dt=0.02 run.steps=700 channel.delivery=1 controller.mu=0 actuator.late=drop"
    variables = {"LOSSYLOOP_REALTIME": "true", "LOSSYLOOP_SET": settings}
    rule = "table inet test {{ chain in {{ type filter hook input priority 0; "
    rule += "tcp dport 5700 {} drop; }}; }}"
    with Composition(image, volumes, variables) as composition:
        nodes = [spawn(program=composition.command(role)) for role in ROLES]
        folder, marks = run_folder(volumes), [0]
        # 100 steps are 2 s. The actuator's port is the link from the channel.
        for rules in (rule.format("numgen random mod 10 == 0"), rule.format(""), ""):
            wait_for(lambda: recorded(folder) >= marks[-1] + 100)
            composition.nft("actuator", rules)
            marks.append(recorded(folder))
        for node in nodes:
            assert "--transport udp" in finish(node)
    result = load_run(folder)
    assert np.loadtxt(folder / "steps.csv", delimiter=",", skiprows=1, usecols=0).tolist() == list(
        range(700)
    )
    arrived = result.source == "packet"
    _, lossy, cut, mended = marks
    assert 0 < arrived[lossy:cut].mean() < 1
    assert result.summary["late_packets"] > 0
    assert not result.applied[cut + 10 : mended - 5].any()
    assert arrived[-100:].mean() > 0.5
    assert abs(result.applied).max() <= 15
