"""The commands that run no loop: `plan`, `check`, `init` and `schema`."""

import json
import shlex
from dataclasses import asdict
from pathlib import Path

import click

from lossyloop import launch
from lossyloop.cli import options
from lossyloop.cli.output import (
    print_answer,
    print_ending,
    print_facts,
    print_json,
)
from lossyloop.cli.streams import json_stream
from lossyloop.cli.tables import print_table
from lossyloop.launch import Scenario, ScenarioError
from lossyloop.launch.record.folders import writing_to
from lossyloop.launch.runner import warn_about
from lossyloop.plant.model import Array
from lossyloop.reports import next_steps
from lossyloop.reports.checks.answer import check_answer
from lossyloop.reports.checks.record import check_record
from lossyloop.reports.checks.text import check_facts, key_facts
from lossyloop.reports.wording import number, reason_facts
from lossyloop.scenario import schema as scenario_schema
from lossyloop.scenario.examples import EXAMPLES, example_code, example_text
from lossyloop.study import checking

_GAINS_SHOWN = 12  # in a row; more would not fit a terminal
_SCHEMA_FILE = "lossyloop.schema.json"


@click.command()
@options.with_scenario
@options.verbose
@options.as_json
def plan(scenario: Scenario, verbose: bool, as_json: bool) -> None:
    """Show the policy at x0: u = eta + Theta e(w) + Lambda nu."""
    warn_about(scenario)
    policy = launch.plan(scenario)
    if as_json:
        print_json({name.rstrip("_"): value for name, value in asdict(policy).items()})
        return
    inputs = scenario.plant.inputs
    names = scenario.plant.input_labels or [str(index + 1) for index in range(inputs)]
    rows = []
    for row, offset in enumerate(policy.eta):
        step, input_index = divmod(row, inputs)
        gains = [_gains_text(policy.theta[row]), _gains_text(policy.lambda_[row])]
        rows.append([str(step), names[input_index], number(offset), *gains])
    print_answer(
        f"{scenario.name}: the policy at x0 has an expected cost of "
        f"{number(policy.expected_cost)} over its horizon.",
        scenario.verdict.sentence,
    )
    print_table(["step", "input", "eta", "Theta", "Lambda"], rows)
    costs = {
        "Expected cost": policy.expected_cost,
        "Regulariser": policy.regulariser,
        "Objective": policy.objective,
    }
    facts = [(label, f"{value:.8g}") for label, value in costs.items()]
    print_facts(facts + reason_facts(scenario.reasons if verbose else ()))


def _gains_text(gains: Array) -> str:
    text = " ".join(f"{gain:z8.3g}" for gain in gains[:_GAINS_SHOWN])
    return f"{text} ..." if len(gains) > _GAINS_SHOWN else text


@click.command()
@options.with_scenario
@options.verbose
@options.as_json
def check(scenario: Scenario, verbose: bool, as_json: bool) -> None:
    """Say whether the loop is stable, and what limits its cost."""
    findings = checking.check(scenario)
    if as_json:
        print_json(check_record(findings))
        return
    print_answer(check_answer(findings))
    print_facts(check_facts(findings) if verbose else key_facts(findings))
    print_ending(None, next_steps.after_check(scenario, findings.bound.total, findings.bound.floor))


@click.command(epilog=f"NAME is one of: {', '.join(EXAMPLES)}.")
@click.argument("name", metavar="NAME", type=click.Choice(EXAMPLES, case_sensitive=False))
@click.option(
    "--out", type=options.PATH, metavar="FILE", help="Where to write it.  [default: NAME.toml]"
)
def init(name: str, out: Path | None) -> None:
    """Write an example scenario to edit, and its schema for editors."""
    path = out or Path(f"{name}.toml")
    if path.name == _SCHEMA_FILE:
        raise ScenarioError(f"{path} is where the schema goes. Choose another file with --out.")
    if path.exists():
        raise ScenarioError(f"{path} exists already. Move it, or choose another file with --out.")
    code = {path.parent / file: text for file, text in example_code(name).items()}
    for script, text in code.items():
        if script == path or (script.exists() and not _holds(script, text)):
            raise ScenarioError(
                f"{script} is taken, and the example's code goes there. Move it, or choose another "
                "folder with --out."
            )
    with writing_to(path), path.open("x", encoding="utf-8") as file:
        file.write(f"#:schema ./{_SCHEMA_FILE}\n{example_text(name)}")
    schema_path = path.parent / _SCHEMA_FILE
    with writing_to(schema_path):
        schema_path.write_text(_schema_text() + "\n", encoding="utf-8")
    for script, text in code.items():
        with writing_to(script):
            script.write_text(text, encoding="utf-8")
    print_answer(
        f"Wrote {path}, a commented example to edit.",
        *(f"Wrote {script}, the plant's equations, which the scenario runs." for script in code),
        f"Wrote {schema_path}, from which an editor can complete its keys.",
    )
    print_ending(None, next_steps.CHECK.text(shlex.quote(str(path))))


def _holds(file: Path, text: str) -> bool:
    with writing_to(file):
        return file.read_text("utf-8", errors="replace") == text


@click.command()
@click.option("--json", is_flag=True, expose_value=False, help="Accepted; it is JSON anyway.")
def schema() -> None:
    """Print the JSON Schema of a scenario file."""
    click.echo(_schema_text(), file=json_stream())


def _schema_text() -> str:
    return json.dumps(scenario_schema(), indent=2)
