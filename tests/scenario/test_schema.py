"""The schema accepts what the loader accepts."""

import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from support import BURSTY, ROOT, cli, example

from lossyloop.launch import ScenarioError, load_scenario
from lossyloop.scenario import schema
from lossyloop.scenario.examples import EXAMPLES, example_text

SCHEMA = schema()
STORED = sorted((ROOT / "tests/data").glob("format-*/**/scenario.toml"))


def complaints(tables):
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(tables)]


def paper_with(table, **keys):
    tables = tomllib.loads(example_text("paper"))
    kept = {} if table == "channel" else tables[table]
    return tables | {table: kept | keys}


def test_it_is_a_schema():
    Draft7Validator.check_schema(SCHEMA)


@pytest.mark.parametrize("name", EXAMPLES)
def test_it_accepts_the_examples_as_written_and_as_stored(name):
    tables = tomllib.loads(example_text(name))
    assert complaints(tables) == []
    assert complaints(tomllib.loads(example(name).to_toml())) == []


def test_it_accepts_stored_scenarios():
    assert STORED
    for path in STORED:
        assert complaints(tomllib.loads(path.read_text())) == []


@pytest.mark.parametrize(
    "tables",
    [
        paper_with("plant", B=[0.16, 0.14, 1], x0=1, u_max=[15], continuous=True, dt=1),
        paper_with("plant", B="[0.16 0.14 1]'", x0="column.csv"),
        paper_with("plant")
        | {"plant": {"file": "model.json", "variables": {"A": "F", "B": "G", "E": ""}, "u_max": 1}},
        paper_with("noise", kind=" Laplace ", covariance=[1, 2, 3]),
        paper_with("channel", **BURSTY | {"kind": "Gilbert_Elliott", "delivery": 1}),
        paper_with("channel", pattern=[1, 0, True, 1.0]),
        paper_with("channel", pattern="[1, 0, 1]"),
        paper_with("channel", file="log.csv", column=2),
        paper_with("channel", file="log.csv", column="down"),
        paper_with("controller", kind="PPC", protocol="TP1", Qf="Riccati", horizon=5.0),
        paper_with("controller", radius=5, epsilon=0, memory=0, assumes={"pattern": "101"}),
    ],
)
def test_it_accepts_the_forms_that_load(tables):
    Path("column.csv").write_text("1\n2\n3\n")
    Path("log.csv").write_text("up,down\n1,0\n1,1\n")
    F = [[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]]
    Path("model.json").write_text(json.dumps({"F": F, "G": [[1], [1], [1]]}))
    load_scenario(tables)
    assert complaints(tables) == []


@pytest.mark.parametrize(
    "tables",
    [
        paper_with("plant", umax=1),
        paper_with("plant", dt=0),
        paper_with("plant", continuous="yes"),
        paper_with("plant", model="model.mat"),
        paper_with("plant", x0=[1, [2], 3]),
        paper_with("noise") | {"noise": {}},
        paper_with("channel", delivery=50),
        paper_with("channel", pattern=[1, 2]),
        paper_with("controller", kind="spars"),
        paper_with("controller", radius="big"),
        paper_with("controller", assumes={"loss": 0.1}),
        paper_with("run", steps=1.5),
    ],
)
def test_it_refuses_what_does_not_load(tables):
    with pytest.raises(ScenarioError):
        load_scenario(tables)
    assert complaints(tables)


def test_init_names_the_schema_that_it_writes():
    Path("rig").mkdir()
    cli("init", "masses", "--out", "rig/mine.toml")
    first_line = Path("rig/mine.toml").read_text().splitlines()[0]
    written = Path("rig", first_line.removeprefix("#:schema ")).read_text()
    assert json.loads(written) == json.loads(cli("schema").stdout) == SCHEMA
