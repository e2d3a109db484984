"""Names and units, from model files and into messages."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from truths import LAG, with_code

from lossyloop import ScenarioError, run

MODEL = {"A": [[0.5, 0.1], [0, 0.5]], "B": [[0], [1.0]], "C": [[1.0, 1]]}
NAMES = {"states": ["angle [°]", "rate"], "inputs": "torque [N m]", "outputs": ["sum"]}
MATLAB_NAMES = {
    "StateName": np.array(["angle", "rate"], object),
    "StateUnit": np.array(["°", ""], object),
    "InputName": "torque",
    "InputUnit": np.array(["N m"], object),
    "OutputName": ["sum"],
}


def octave(name, value):
    if isinstance(value, str):
        return (
            f"# name: {name}\n# type: sq_string\n# elements: 1\n# length: {len(value)}\n{value}\n"
        )
    if isinstance(value[0], str):
        cells = "".join(octave("<cell-element>", text) for text in value)
        return f"# name: {name}\n# type: cell\n# rows: {len(value)}\n# columns: 1\n{cells}"
    rows = "".join(f" {' '.join(map(str, row))}\n" for row in value)
    return (
        f"# name: {name}\n# type: matrix\n# rows: {len(value)}\n# columns: {len(value[0])}\n{rows}"
    )


def write_json(path, variables):
    path.write_text(json.dumps(variables))


def write_octave(path, variables):
    path.write_text("".join(octave(*pair) for pair in variables.items()), "utf-8")


def from_file(name, **keys):
    plant = {"file": name, "u_max": 1, **keys}
    return with_code(LAG, truth=None, plant=plant, sensor={})


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.json", lambda path: write_json(path, {"rig": MODEL | NAMES})),
        ("m.npz", lambda path: np.savez(path, **MODEL, **NAMES)),
        ("m.mat", lambda path: savemat(path, MODEL | NAMES)),
        ("m.mat", lambda path: savemat(path, {"sys": MODEL | MATLAB_NAMES})),
        ("m.txt", lambda path: write_octave(path, MODEL | NAMES)),
    ],
)
def test_a_model_file_names_its_signals(name, write):
    write(Path(name))
    scenario = from_file(name)
    assert scenario.plant.state_signals == (("angle", "°"), ("rate", ""))
    assert scenario.plant.input_signals == (("torque", "N m"),)
    assert scenario.table["sensor"]["outputs"] == ["sum"]
    assert from_file(name, states=["a", "b"]).plant.state_labels == ("a", "b")
    write_json(Path("plain.json"), MODEL)
    assert from_file("plain.json").fingerprint == scenario.fingerprint


@pytest.mark.parametrize(
    "others",
    [
        {"states": ["one"]},
        {"states": ["twice", "twice"]},
        {"states": [1, 2]},
        {"states": ["", "rate"]},
        {"states": ["angle", "rate"], "A2": MODEL["A"], "B2": MODEL["B"]},
    ],
)
def test_names_that_may_not_be_the_models_are_passed_over(others):
    write_json(Path("m.json"), MODEL | others)
    assert from_file("m.json", variables={"A": "A"}).plant.state_labels == ()


def test_a_failure_of_the_users_function_names_the_signals():
    named = {"plant__states": "level [cm]", "plant__inputs": "pump [V]"}
    code = "def derivative(x, u):\n    return [-x[0] if x[0] > 0.5 else float('nan')]"
    reason = run(with_code(LAG, code, **named), in_process=True).summary["reason"]
    assert "at level = 0.5 cm, pump = " in reason
    unmodelled = LAG | {"plant": {"dt": 1, "u_max": 1}}
    with pytest.raises(ScenarioError, match=r"along pump.*no slope"):
        with_code(unmodelled, "def derivative(x, u):\n    return abs(u) - x", **named)
