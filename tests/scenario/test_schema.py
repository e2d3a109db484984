"""The schema accepts what the loader accepts, and the key reference says what the schema says."""

import json
import re
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from support import BURSTY, ROOT, cli, example

from lossyloop.launch import ScenarioError, load_scenario
from lossyloop.scenario import schema
from lossyloop.scenario.examples import EXAMPLES, example_text
from lossyloop.scenario.keys.table import load_kinds
from lossyloop.scenario.laws.registry import LAWS
from lossyloop.scenario.root import keys_by_table

SCHEMA = schema()
DOCS = (ROOT / "docs/reference/keys.md").read_text()
TABLES = [name for name, entry in SCHEMA["properties"].items() if "properties" in entry]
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


def doc_rows(table, heading):
    """The cells of each row under `heading`, in the section about a table."""
    section = DOCS.split(f"## `[{table}]`")[1].split("\n## ")[0]
    lines = section.split(f"| {heading} |")[1].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def names_in(cell):
    return re.findall(r"`\[?(?:\w+\.)*(\w+)\]?`", cell)


def words_in(text):
    return set(re.findall(r'`"([a-z][\w-]*)"`', text))


def documented(table):
    """Each key's default and meaning."""
    return {key: (row[1], row[2]) for row in doc_rows(table, "Key") for key in names_in(row[0])}


def law_keys():
    return {words_in(row[0]).pop(): set(names_in(row[1])) for row in doc_rows("channel", "`kind`")}


def test_the_docs_have_a_section_for_each_table():
    assert re.findall(r"^## `\[(.+)\]`", DOCS, re.M) == TABLES


def test_the_docs_give_each_law_its_keys():
    laws = load_kinds(LAWS)
    assert law_keys() == {name: set(law.model_fields) - {"kind"} for name, law in laws.items()}


@pytest.mark.parametrize("table", TABLES)
def test_the_docs_list_the_keys_and_no_others(table):
    listed = set(documented(table))
    if table == "channel":
        listed = listed.union({"kind"}, *law_keys().values())
    assert listed == set(keys_by_table()[table])


def test_the_docs_list_the_variables_of_a_model_file():
    _, meaning = documented("plant")["variables"]
    assert names_in(meaning) == keys_by_table()["plant.variables"]


@pytest.mark.parametrize("table", TABLES)
def test_the_docs_give_the_choices_and_the_plain_defaults(table):
    about_table = SCHEMA["properties"][table]
    for key, (default, meaning) in documented(table).items():
        about = about_table["properties"].get(key, {})
        lists = [form["enum"] for form in about.get("anyOf", []) if "enum" in form]
        if lists:
            assert words_in(default + meaning) == set(lists[0]), key
        if key in about_table.get("required", []):
            assert default == "required", key
        try:
            plain = json.loads(default.strip("`"))
        except ValueError:
            plain = None
        assert plain == about.get("default"), key
