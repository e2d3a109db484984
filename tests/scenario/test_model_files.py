"""Models from files and from other libraries' objects."""

import json
import struct
import zipfile
import zlib
from pathlib import Path

import control
import numpy as np
import pytest
from scipy import signal, sparse
from scipy.io import savemat
from scipy.io.matlab import MatlabObject
from support import cli_json, paper, scenario_of

from lossyloop.launch import ScenarioError, load_scenario, run

A, B = np.array([[0.0, 1.0], [-4.0, -2.0]]), np.array([[0.0], [3.0]])
SAMPLED = signal.cont2discrete((A, B, np.eye(2), 0 * B), 0.1)[:2]


def plant_from(**keys):
    return scenario_of(None, None, **{f"plant__{key}": value for key, value in keys.items()}).plant


def assert_sampled(plant):
    assert np.hstack([plant.A, plant.B]) == pytest.approx(np.hstack(SAMPLED), abs=1e-14)
    assert plant.dt == 0.1


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.mat", lambda path: savemat(path, {"A": A, "B": B, "C": "other", "w": np.ones(999)})),
        ("m.MAT", lambda path: savemat(path, {"a": A, "b": B}, appendmat=False, format="4")),
        (
            "m.mat",
            lambda path: savemat(
                path, {"A": sparse.csc_array(A), "B": B.astype("i2")}, do_compression=True
            ),
        ),
        ("m.mat", lambda path: savemat(path, {"sys": {"A": A, "B": B}})),
        ("m.npz", lambda path: np.savez_compressed(path, A=A, B=B.ravel(), notes=np.array([{}]))),
        (
            "m.json",
            lambda path: Path(path).write_text(
                json.dumps({"A": A.tolist(), "B": [0, 3]}), "utf-16"
            ),
        ),
    ],
)
def test_files(name, save):
    save(name)
    assert_sampled(plant_from(file=name, continuous=True, dt=0.1))


def test_a_large_sparse_continuous_model_runs():
    """A heat equation, stored as its benchmark files are."""
    rod = sparse.diags_array([900.0, -1800.0, 900.0], offsets=[-1, 0, 1], shape=(60, 60))
    savemat("rod.mat", {"A": rod.tocsc(), "B": 900 * np.eye(60, 1), "C": np.ones(60)})
    result = run(
        scenario_of(
            None, None, plant__file="rod.mat", plant__continuous=True, plant__dt=0.01, run__steps=20
        )
    )
    assert (result.summary["status"], result.summary["solver_fallbacks"]) == ("completed", 0)


def test_files_are_found_beside_the_scenario():
    Path("project").mkdir()
    Path("project/A.csv").write_text("0.5,0\n0,0.25\n")
    lines = '[plant]\nA = "A.csv"\nB = [1, 1]\nu_max = 1\n'
    lines += "[noise]\ncovariance = 1\n[channel]\ndelivery = 1"
    Path("project/s.toml").write_text(lines)
    assert cli_json("check", "project/s.toml")["spectral_radius"] == 0.5
    np.savez("here.npz", A=np.eye(2) / 8, B=B)
    assert load_scenario("project/s.toml", {"plant.file": "here.npz"}).plant.A[0, 0] == 0.125


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_objects(make):
    assert_sampled(plant_from(model=make(A, B, np.eye(2), 0 * B), dt=0.1))
    discrete = make(*SAMPLED, np.eye(2), 0 * B, dt=0.1)
    assert_sampled(plant_from(model=discrete))
    with pytest.raises(ScenarioError, match=r"plant\.dt is missing"):
        plant_from(model=make(A, B, np.eye(2), 0 * B))
    with pytest.raises(ScenarioError, match=r"sampled at 0\.1"):
        plant_from(model=discrete, dt=0.2)
    with pytest.raises(ScenarioError, match="contradicts the model"):
        plant_from(model=discrete, continuous=True)


def test_an_object_that_is_no_model_is_told_to_convert():
    with pytest.raises(ScenarioError, match="Convert it"):
        plant_from(model=control.frd([1, 2], [1, 2]))


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def inflating_mat(path):
    packer = zlib.compressobj(1)
    body = b"".join(packer.compress(bytes(10**6)) for _ in range(260)) + packer.flush()
    Path(path).write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(body)) + body
    )


def inflating_npz(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("A.npy", "w") as member,
    ):
        for _ in range(260):
            member.write(bytes(10**6))


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        (
            "m.mat",
            lambda path: Path(path).write_bytes(b"MATLAB 7.3 MAT-file" + bytes(600)),
            "'-v7'",
        ),
        (
            "m.mat",
            lambda path: savemat(
                path, {"sys": MatlabObject(np.zeros((1, 1), [("data", "O")]), "ss")}
            ),
            "ssdata",
        ),
        (
            "m.mat",
            lambda path: savemat(path, {"F": A, "G": B}),
            "no variable A; it holds 'F' .*'G'",
        ),
        ("m.mat", lambda path: savemat(path, {"A": sparse.eye_array(10**5), "B": B}), "500 states"),
        ("m.mat", lambda path: savemat(path, {"A": A, "B": B.T}), "variable B .*transposed"),
        ("m.mat", lambda path: Path(path).write_text("# Created by Octave" * 20), "'-v7'"),
        ("m.mat", inflating_mat, "256 MB once decompressed"),
        ("m.npz", inflating_npz, "256 MB once decompressed"),
        ("m.npz", lambda path: np.savez(path, A=np.array([Trap()]), B=B), "never unpickled"),
        ("m.npz", lambda path: Path(path).write_bytes(b"\x80\x04K\x01."), r"numpy\.savez"),
        ("m.json", lambda path: Path(path).write_text('{"A": [[NaN]], "B": [1]}'), "NaN"),
        ("m.json", lambda path: Path(path).write_text("[" * 10**5), "not valid JSON"),
        ("m.xlsx", lambda path: Path(path).touch(), r"no \.mat, \.npz or \.json"),
    ],
)
def test_what_cannot_be_read_says_how_to_save_it(name, save, message):
    save(name)
    with pytest.raises(ScenarioError, match=f"plant.file .*{message}"):
        paper(plant__file=name)
    assert not Path("unpickled").exists()


def test_a_sampling_period_in_the_file():
    savemat("m.mat", {"A": SAMPLED[0], "B": SAMPLED[1], "Ts": 0.1})
    assert_sampled(plant_from(file="m.mat"))
    assert (
        "sampled again"
        in scenario_of(None, None, plant__file="m.mat", plant__continuous=True).warning
    )
    savemat("m.mat", {"A": A, "B": B, "Ts": 0})
    assert_sampled(plant_from(file="m.mat", dt=0.1))
    savemat("m.mat", {"A": A, "B": B, "Ts": -1})
    with pytest.raises(ScenarioError, match="contradicts the model"):
        plant_from(file="m.mat", continuous=True, dt=0.1)


def test_a_model_is_not_taken_for_a_scenario():
    for source in ("model.mat", control.ss(A, B, np.eye(2), 0 * B)):
        with pytest.raises(ScenarioError, match=r"is no .*scenario"):
            load_scenario(source)


def octave_text(variables):
    def block(name, value):
        if isinstance(value, dict):
            head = f"scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n"
            return f"# name: {name}\n# type: {head}" + "".join(map(block, value, value.values()))
        if np.ndim(value) == 0:
            return f"# name: {name}\n# type: scalar\n{value}\n\n\n"
        rows = "".join(" " + " ".join(map(repr, row)) + "\n" for row in value.tolist())
        head = f"matrix\n# rows: {len(value)}\n# columns: {value.shape[1]}\n"
        return f"# name: {name}\n# type: {head}{rows}\n\n"

    return "# Created by Octave 9.1.0\n" + "".join(map(block, variables, variables.values()))


def flat(variables, owner=""):
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from flat(value, f"{owner}{name}/")
        else:
            yield owner + name, value


@pytest.fixture(params=["mat", "npz", "json", "octave"])
def saved(request):
    """Saves variables in one of the formats, and loads a scenario from the file."""

    def load(content, **keys):
        name = "m.mat" if request.param == "octave" else f"m.{request.param}"
        if request.param == "mat":
            savemat(name, content)
        elif request.param == "npz":
            np.savez(name, **dict(flat(content)))
        elif request.param == "json":
            Path(name).write_text(json.dumps(content, default=np.ndarray.tolist))
        else:
            Path(name).write_text(octave_text(content))
        keys = {f"plant__{key}": value for key, value in keys.items()}
        return scenario_of(None, None, plant__file=name, **keys)

    return load


E = np.array([[2e-9, 1e-9], [0.0, 5e6]])
AD, BD = SAMPLED
DISCRETE = {"A": AD, "B": BD, "Ts": 0.1}


@pytest.mark.parametrize(
    "content",
    [
        {"A": E @ AD, "B": E @ BD, "E": E, "Ts": 0.1},
        {"sys": {"a": E @ A, "b": E @ B, "e": E, "Ts": 0, "dt": 0.1}},
        {"sys": DISCRETE | {"E": np.zeros((0, 0))}},
        DISCRETE | {"E": 2.1e11},
        DISCRETE | {"E": np.ones((2, 1))},
        {"sys": DISCRETE, "a": 0.4, "b": 1.2},
        {"sys": DISCRETE, "a": 0.4},
        {"rig": {"plant": DISCRETE}, "copy": DISCRETE},
        DISCRETE | {"b": np.ones((900, 1))},
        {"A": A, "B": B, "Ts": 0, "dt": 0.1},
        {"A": A, "B": B, "continuous": 1, "dt": 0.1},
        {"A": AD, "B": BD, "Ts": -1, "dt": 0.1},
        {"A": A, "B": B, "Ad": AD, "Bd": BD, "Ts": 0.1},
    ],
)
def test_layouts_in_every_format(saved, content):
    scenario = saved(content)
    assert_sampled(scenario.plant)
    assert not any("sampled again" in note for note in scenario.notes)


def test_a_descriptor_can_make_a_model_unstable(saved):
    content = {"A": np.diag([0.6, 0.5]), "B": np.ones((2, 1)), "E": np.diag([0.5, 1])}
    scenario = saved(content)
    assert np.diag(scenario.plant.A) == pytest.approx([1.2, 0.5])
    assert "descriptor" in " ".join(scenario.notes)
    assert np.diag(saved(content, variables={"E": ""}).plant.A) == pytest.approx([0.6, 0.5])


@pytest.mark.parametrize(
    ("content", "message", "answer"),
    [
        (
            {"Ad_30": A, "Bd_30": B, "Ad_35": AD, "Bd_35": BD},
            r"'Ad_35' \(2 by 2\).*plant\.variables = \{ A = \"Ad_30\", B = \"Bd_30\" \}",
            {"A": "Ad_35", "B": "Bd_35"},
        ),
        ({"A": AD, "Bu": BD, "C": A}, "no variable B; it holds 'A'.*'Bu'.*'C'", {"B": "Bu"}),
        ({"one": {"A": A, "B": B}, "two": DISCRETE}, "several models", {"A": "two.A"}),
        ({"A": 3, "B": 2, "sys": DISCRETE}, "several models", {"A": "sys.A"}),
        ({"a": 0.4, "b": 1, "F": AD, "G": BD}, "other than a and b", {"A": "F", "B": "G"}),
        (DISCRETE | {"dt": 0.001}, "Ts = 0.1 and dt = 0.001, which disagree", {"Ts": "Ts"}),
        (DISCRETE | {"E": np.ones((2, 2))}, "E is singular", {"E": ""}),
        ({"A": E @ AD, "B": E @ BD, "e": E}, "may be the E", {"E": "e"}),
    ],
)
def test_a_question_and_its_answer(saved, content, message, answer):
    with pytest.raises(ScenarioError, match=message):
        saved(content)
    scenario = saved(content, variables=answer, dt=0.1)
    assert_sampled(scenario.plant)
    assert "variables" not in scenario.table["plant"]


def test_a_second_model_is_mentioned(saved):
    scenario = saved(DISCRETE | {"sys": {"A": A, "B": B}})
    assert_sampled(scenario.plant)
    assert 'A = "sys.A"' in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variables": {"A": "Ad"}}, "no variable Ad; it holds 'A'"),
        ({"variables": {"E": "M"}}, "no variable M"),
        ({"variables": {"A": 1}}, r"plant\.variables\.A must be the name"),
        ({"variables": {"a": "A"}}, "Did you mean A"),
        ({"variables": "A"}, "must be a table"),
    ],
)
def test_faulty_names(keys, message):
    savemat("m.mat", DISCRETE)
    with pytest.raises(ScenarioError, match=message):
        plant_from(file="m.mat", **keys)


def test_names_need_a_file():
    with pytest.raises(ScenarioError, match=r"needs plant\.file"):
        paper(plant__variables={"A": "Ad"})


def test_a_json_key_given_twice():
    Path("m.json").write_text('{"A": [[1]], "B": [1], "A": [[0.5]]}')
    with pytest.raises(ScenarioError, match=r"A .*twice"):
        plant_from(file="m.json")


def test_octave_types():
    Path("workspace").write_text(
        "# name: names\n# type: cell\n# rows: 1\n# columns: 1\n"
        "# name: <cell-element>\n# type: string\n# elements: 1\n# length: 2\nx1\n\n"
        "# name: E\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n2\n4\n\n"
        "# name: A\n# type: sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n1 1 1\n1 2 3\n\n"
        "# name: B\n# type: int32 matrix\n# ndims: 2\n 2 2\n 2\n 4\n 6\n 8\n\n"
        "# name: t\n# type: double_range\n# base, limit, increment\n0 1 0.1\n"
    )
    plant = plant_from(file="workspace")
    assert (plant.A.tolist(), plant.B.tolist()) == ([[0.5, 1.5], [0, 0]], [[1, 3], [1, 2]])


def test_saying_discrete_does_not_excuse_another_period():
    system = signal.dlti(*SAMPLED, np.eye(2), 0 * B, dt=0.1)
    with pytest.raises(ScenarioError, match=r"sampled at 0\.1"):
        plant_from(model=system, dt=0.2, continuous=False)
    law = {"controller__kind": "linear", "controller__model__file": "law.mat"}
    savemat("law.mat", {"num": [1.0], "den": [1, -0.5], "Ts": 0.1})
    with pytest.raises(ScenarioError, match=r"sampled at 0\.1"):
        scenario_of(0.5, 1, plant__dt=0.2, controller__model__dt=0.2, **law)


def test_a_discrete_scipy_model_with_no_period_is_discrete():
    system = signal.dlti(*SAMPLED, np.eye(2), 0 * B, dt=None)
    np.testing.assert_array_equal(plant_from(model=system, dt=0.1).A, SAMPLED[0])
    law = signal.dlti([1.0], [1, -0.5], dt=None)
    scenario = scenario_of(0.5, 1, plant__dt=0.1, controller__kind="linear", controller__model=law)
    assert scenario.controller.model.stored_law().A == 0.5


def test_an_output_matrix_that_no_sensor_uses_gets_a_note():
    def is_noted(**keys):
        return "whole state" in scenario_of(None, None, plant__dt=0.1, **keys).warning

    savemat("m.mat", {"A": SAMPLED[0], "B": SAMPLED[1], "C": [[1, 0]]})
    assert is_noted(plant__file="m.mat")
    assert not is_noted(plant__file="m.mat", sensor={})
    for make in (control.ss, signal.lti):
        assert is_noted(plant__model=make(A, B, [[1, 0]], [[0]]))
        assert not is_noted(plant__model=make(A, B, np.eye(2), 0 * B))


def test_the_true_plants_states_are_matched_by_name():
    def named(A, B, states):
        return control.ss(A, B, np.eye(2), 0, states=states)

    model = {"plant__model": named(A, B, ["x", "v"]), "plant__dt": 0.1}
    turned = named(A[::-1, ::-1], B[::-1], ["v", "x"])
    truth = scenario_of(None, None, truth__model=turned, **model).truth.source
    np.testing.assert_allclose(np.hstack([truth.A, truth.B]), np.hstack(SAMPLED), atol=1e-14)
    with pytest.raises(ScenarioError, match="same names"):
        scenario_of(None, None, truth__model=named(A, B, ["v", "position"]), **model)
