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


def test_a_transfer_function_is_told_to_convert():
    with pytest.raises(ScenarioError, match=r"control\.ss\(system\)"):
        plant_from(model=control.tf([1], [1, 1]))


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
        ("m.mat", lambda path: savemat(path, {"F": A, "G": B}), "no variable A; it holds 'F', 'G'"),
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
