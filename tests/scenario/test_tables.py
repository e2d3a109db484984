"""The typed tables: what is stored, what reaches another process, and laws that share a key."""

import json
import subprocess
import sys
import tomllib

import pytest
from support import BURSTY, KIND_NAMES, ROOT, paper

from lossyloop.channel.laws import gilbert_elliott
from lossyloop.launch import load_scenario
from lossyloop.scenario.keys.table import required
from lossyloop.scenario.keys.values import Positive, Probability
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.laws.registry import LAWS
from lossyloop.scenario.resolved import unpack
from lossyloop.scenario.root import keys_by_table


@pytest.mark.parametrize("kind", KIND_NAMES)
@pytest.mark.parametrize("channel", [{"delivery": 0.7}, BURSTY, {"pattern": "1101"}])
def test_a_scenario_is_the_same_when_stored_or_packed(kind, channel):
    scenario = paper(controller__kind=kind, channel=channel, controller__assumes=channel)
    assert load_scenario(tomllib.loads(scenario.to_toml())).table == scenario.table
    assert unpack(json.loads(json.dumps(scenario.packed))).table == scenario.table


def test_a_stored_scenario_keeps_its_meaning_in_the_newest_format():
    path = ROOT / "tests/data/format-1/run/scenario.toml"
    stored, migrated = tomllib.loads(path.read_text()), load_scenario(path).table
    stored["controller"]["lead"] = 0
    as_then = {"late": "drop", "expired": "drop", "idle": "zero", "timing": "ideal"}
    assert migrated == stored | {"format": 3, "actuator": as_then}


def test_the_fingerprint_is_the_first_releases():
    assert paper().fingerprint == "e2945e56ec229179"


def test_a_child_builds_no_validator():
    program = (
        "import sys; from lossyloop.scenario.resolved import unpack\n"
        "scenario = unpack(sys.argv[1]); scenario.problem, scenario.link, scenario.fingerprint\n"
        "link = scenario.actuators[0].channel\n"
        "tables = scenario.controller, *scenario.actuators, link, link.law, scenario.run\n"
        "print(any(table.__pydantic_complete__ for table in tables))"
    )
    said = subprocess.check_output([sys.executable, "-P", "-c", program, paper().packed], text=True)
    assert said.strip() == "False"


class Bursts(LawTable):
    delivery: Probability = required("The long-run share that arrives.", example=0.9)
    burst: Positive = required("The mean length of an outage.", example=3)

    def losses(self):
        start = (1 - self.delivery) / self.delivery / self.burst
        return gilbert_elliott(1, 0, start, 1 / self.burst)


@pytest.fixture
def with_bursts(monkeypatch):
    monkeypatch.setitem(LAWS, "bursts", f"{__name__}:Bursts")
    keys_by_table.cache_clear()
    yield
    keys_by_table.cache_clear()


def test_a_law_may_share_a_key_with_another(with_bursts):
    assert paper(channel={"delivery": 0.8}).actuators[0].channel.kind == "bernoulli"
    bursty = load_scenario(paper(channel={"delivery": 0.8, "burst": 4}), {"channel.delivery": 0.6})
    assert bursty.actuators[0].channel.kind == "bursts"
    assert bursty.link.losses.mean_delivery == pytest.approx(0.6)
    assert "burst" not in load_scenario(bursty, {"channel.kind": "bernoulli"}).table["channel"]
