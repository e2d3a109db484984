"""Saved ss, tf and zpk objects, written here in the layout that MATLAB gives them."""

import sys

import numpy as np
import pytest
from scipy import signal
from support import mentions, scenario_of

from lossyloop.launch import ScenarioError

matio = pytest.importorskip("matio")

A, B, C = np.array([[0, 1], [-3, -0.4]]), np.array([[0], [2.0]]), np.array([[1.0, 0]])
NOTHING, ZERO = np.zeros((0, 0)), np.zeros((1, 1))
POINTS = (0.3j, 2 + 1j, -7.0)


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for row, column in np.ndindex(array.shape):
        entry = rows[row][column]
        array[row, column] = entry if isinstance(entry, str) else np.atleast_2d(entry) * 1.0
    return array


def lti(kind, data, Ts=0.0, delay=None, **properties):
    from matio.utils import MatlabOpaque

    delays = {"Input": ZERO, "Output": ZERO} | (delay or {})
    data = data | {"Delay": delays, "Ts": np.array([[float(Ts)]])}
    stored = {"IOSize_": np.ones((1, 2)), "Data_": MatlabOpaque(data, f"ltipack.{kind}data")}
    return MatlabOpaque(stored | properties, kind)


def ss(a=A, b=B, c=C, d=ZERO, e=NOTHING, more=None, **options):
    return lti("ss", {"a": a, "b": b, "c": c, "d": d, "e": e} | (more or {}), **options)


def tf(num, den, **options):
    return lti("tf", {"num": cells([num]), "den": cells([den])}, **options)


def zpk(z, p, k, **options):
    return lti("zpk", {"z": cells([z]), "p": cells([p]), "k": np.array([[k]])}, **options)


def loaded(workspace, **keys):
    matio.save_to_mat("m.mat", workspace, version="v7")
    return scenario_of(None, None, **{"plant__file": "m.mat", "plant__dt": 0.1} | keys)


def law_from(workspace, **keys):
    matio.save_to_mat("c.mat", workspace, version="v7")
    keys |= {"controller__kind": "linear", "controller__model__file": "c.mat"}
    scenario = scenario_of(0.5, 1, plant__dt=0.1, **keys)
    return scenario.controller.model.stored_law()


def response(A, B, C, s):
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B)


def test_a_continuous_ss_is_sampled_and_keeps_its_names():
    names = {"StateName": cells(["angle"], ["rate"]), "StateUnit": cells(["rad"], ["rad/s"])}
    strings = np.array([["torque"]], np.dtypes.StringDType())
    scenario = loaded({"sys": ss(more=names, InputName_=strings), "title": strings}, sensor={})
    sampled = signal.cont2discrete((A, B, C, 0), 0.1)
    np.testing.assert_allclose(scenario.plant.A, sampled[0], atol=1e-14)
    np.testing.assert_allclose(scenario.plant.B, sampled[1], atol=1e-14)
    np.testing.assert_array_equal(scenario.sensors[0].C.array, C)
    assert scenario.plant.state_labels == ("angle [rad]", "rate [rad/s]")
    assert scenario.plant.input_labels == ("torque",)


def test_a_discrete_descriptor_ss_in_a_struct_keeps_its_period():
    E = np.array([[4.0, 1], [0, 5]])
    workspace = {"rig": {"sys": ss(E @ A / 4, E @ B, e=E, Ts=0.25)}}
    plant = loaded(workspace, plant__dt=None).plant
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack([A / 4, B]), atol=1e-14)
    assert plant.dt == 0.25
    with pytest.raises(ScenarioError, match=r"sampled at 0\.25"):
        loaded(workspace)
    assert loaded({"sys": ss(A / 4, Ts=-1)}).plant.continuous_A is None


@pytest.mark.parametrize("form", ["tf", "zpk"])
def test_a_transfer_function_is_realised_with_its_output_first(form):
    system = (
        tf([0, 0, 4, 8], [1, 2, 5, 0]) if form == "tf" else zpk([-2], [0, -1 + 2j, -1 - 2j], 4.0)
    )
    scenario = loaded({"G": system})
    plant = scenario.plant
    for s in POINTS:
        found = response(plant.continuous_A, plant.continuous_B, np.eye(1, 3), s)
        np.testing.assert_allclose(found, 4 * (s + 2) / (s**3 + 2 * s**2 + 5 * s))
    assert plant.shown == 1


def test_an_input_delay_is_the_dead_time():
    for system, seconds in (
        (ss(delay={"Input": ZERO + 0.25}), 0.25),
        (ss(A / 4, delay={"Input": ZERO + 3}, Ts=0.1), 0.3),
        (tf([0, 1], [1, 1], delay={"IO": ZERO + 1, "Output": ZERO + 0.5}), 1.5),
    ):
        assert loaded({"G": system}).table["plant"]["dead_time"] == pytest.approx(seconds)


def test_entries_that_share_a_pole_share_its_state():
    data = {"num": cells([[0, 1], [0, 3]]), "den": cells([[1, 2], [1, 2]])}
    plant = loaded({"G": lti("tf", data)}).plant
    np.testing.assert_allclose(plant.continuous_A, [[-2]])
    np.testing.assert_allclose(plant.continuous_B, [[1, 3]])


@pytest.mark.parametrize(
    ("system", "named"),
    [
        (lambda: ss(delay={"Output": ZERO + 2}, Ts=0.1), "OutputDelay"),
        (lambda: ss(delay={"Internal": ZERO}), "InternalDelay"),
        (lambda: tf([1, 2], [1, 1]), "feedthrough"),
        (lambda: ss(TimeUnit_="minutes"), "TimeUnit of minutes"),
        (lambda: ss(more={"Offsets": {"dx": B}}), "Offsets"),
        (lambda: ss(e=np.diag([1.0, 0])), "singular"),
        (lambda: ss(a=A * 1j), "complex"),
        (lambda: tf([1, 1], [0, 1]), "improper"),
        (lambda: tf([2], [1]), "static gain"),
        (lambda: lti("frd", {}), "class frd"),
    ],
)
def test_what_a_model_cannot_hold_is_refused_by_name(system, named):
    with pytest.raises(ScenarioError, match=named):
        loaded({"sys": system()})


def test_one_of_several_models_is_never_guessed():
    workspace = {"G": ss(delay={"Input": ZERO + 1}), "K": ss(2 * A)}
    with pytest.raises(ScenarioError, match="several models"):
        loaded(workspace)
    for name in ("K", "K.A"):
        plant = loaded(workspace, plant__variables={"A": name}).plant
        np.testing.assert_array_equal(plant.continuous_A, 2 * A)
    beside = loaded(workspace | {"A": A / 4, "B": B})
    np.testing.assert_array_equal(beside.plant.A, A / 4)
    assert mentions(beside.warning, "object G", "not read")


def test_objects_serve_as_a_controller():
    discrete = (
        tf([2, -1], [1, -0.25], Ts=0.1),
        zpk([0.5], [0.25], 2.0, Ts=0.1),
        ss(ZERO + 0.5, ZERO + 2, ZERO - 0.5, ZERO + 2, e=ZERO + 2, Ts=0.1),
    )
    for system in discrete:
        law = law_from({"K": system})
        for z in POINTS:
            found = response(law.A, law.B, law.C, z) + law.D
            np.testing.assert_allclose(found, (2 * z - 1) / (z - 0.25))
    law = law_from({"C": tf([2, 3], [1, 0])})
    tustin = 20 * (3 - 1) / (3 + 1)
    np.testing.assert_allclose(response(law.A, law.B, law.C, 3) + law.D, 2 + 3 / tustin)
    with pytest.raises(ScenarioError, match="InputDelay"):
        law_from({"C": tf([2, 3], [1, 0], delay={"Input": ZERO + 1})})


def test_without_the_library_an_object_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ScenarioError, match="pip install mat-io"):
        loaded({"sys": ss()})
