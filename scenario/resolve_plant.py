"""The [plant] and [noise] tables, checked and resolved."""

import numpy as np

from lossyloop.plant.model import Array, LinearPlant, discretise
from lossyloop.plant.noise import SHAPES, Noise
from lossyloop.scenario.files.matrices import LARGEST_NUMBER, describe_shape
from lossyloop.scenario.files.models.model import Model, from_system, read_model
from lossyloop.scenario.files.text import BadFile, read_bytes
from lossyloop.scenario.section import Section

MOST_INPUTS = 50


def resolve_plant(section: Section, notes: list[str]) -> LinearPlant:
    section.require("u_max", "10")
    source = next((key for key in ("file", "model") if key in section), None)
    model = _read_model(section, source)
    A, B = _shaped(section, source, model)
    notes.extend(model.notes)
    dt = section.number("dt", model.dt or 0.0, positive=True) or None
    stated = section.flag("continuous")
    if model.continuous is not None and stated not in (None, model.continuous):
        time = "continuous" if model.continuous else "discrete"
        raise section.error("continuous", f"contradicts the model, which is {time}. Remove it.")
    if stated or model.continuous:
        if dt is None:
            raise section.error(
                "dt", "is missing. A continuous-time model needs the seconds per step."
            )
        if model.dt and not model.continuous:
            notes.append(
                f"The model file has a sampling period, {model.dt:g}, but is taken as continuous "
                "and sampled again: if it is discrete, remove plant.continuous."
            )
        A, B = discretise(A, B, dt)
        if not abs(np.hstack([A, B])).max() <= LARGEST_NUMBER:
            raise section.error("dt", f"is {dt:g}, over which the model overflows. Shorten it.")
    elif model.dt and dt and not np.isclose(dt, model.dt, rtol=1e-6, atol=0) and stated is None:
        raise section.error(
            "dt", f"is {dt:g}, but the model is sampled at {model.dt:g}. Remove it."
        )
    elif stated is None and model.continuous is None and _looks_continuous(A):
        notes.append(
            "A looks like a continuous-time matrix: if it is, set plant.continuous = true and "
            "plant.dt; if not, set plant.continuous = false."
        )
    u_max = section.vector("u_max", B.shape[1], "input, which it bounds on both sides")
    if u_max.min() < 1 / LARGEST_NUMBER:
        raise section.error("u_max", f"holds {u_max.min():g}, but every bound must be above 0.")
    x0 = section.vector("x0", len(A), "state") if "x0" in section else np.zeros(len(A))
    return LinearPlant(A, B, x0, u_max, dt)


def resolve_noise(section: Section, states: int, notes: list[str]) -> Noise:
    section.require("covariance", "0.01")
    stated = section.weight("covariance", states, "state")
    noise = Noise(section.choice("kind", SHAPES, "gaussian"), stated)
    spread = np.sqrt(np.diag(stated))
    if (abs(noise.covariance - stated) > 1e-3 * np.outer(spread, spread)).any():
        notes.append(
            f"Correlations this strong are met only roughly by {noise.kind} noise: the covariance "
            f"is off by up to {abs(noise.covariance - stated).max():.2g}."
        )
    return noise


def _read_model(section: Section, source: str | None) -> Model:
    if "variables" in section and source != "file":
        raise section.error("variables", "needs plant.file, whose variables it names.")
    if source is None:
        section.require("A", "[[1, 0.1], [0, 1]]")
        section.require("B", "[0, 0.1]")
        A = section.array("A", lambda array: array.size == len(array) ** 2)
        inputs = np.size(bounds) if np.ndim(bounds := section.array("u_max")) else None

        def fits(B: Array) -> bool:
            return B.size == len(np.atleast_2d(A)) * (inputs or B.shape[1])

        return Model(A, section.array("B", fits))
    for key in ("A", "B", "model"):
        if key in section and key != source:
            raise section.error(key, f"is given beside plant.{source}. Remove one of them.")
    if source == "model":
        try:
            return from_system(section.values["model"])
        except BadFile as error:
            raise section.error("model", str(error)) from None
    with section.file("file") as path:
        return read_model(read_bytes(path), path.name, _variable_names(section))


def _variable_names(section: Section) -> dict[str, str]:
    names = section.section("variables")
    for role, name in names.values.items():
        if not isinstance(name, str) or (not name and role in ("A", "B")):
            raise names.error(role, 'must be the name of a variable in quotes, such as "Ad".')
    return names.values


def _shaped(section: Section, source: str | None, model: Model) -> tuple[Array, Array]:
    def error(name: str, shape: tuple[int, ...], need: str) -> Exception:
        complaint = f"is {describe_shape(shape)}, but {need}"
        if source:
            return section.error(source, f"has a variable {name} that {complaint}")
        return section.error(name, complaint)

    A = np.atleast_2d(model.A)
    states = len(A)
    if A.shape != (states, states):
        raise error("A", model.A.shape, "must be square.")
    B = model.B if model.B.ndim == 2 else model.B.reshape((1, -1) if states == 1 else (-1, 1))
    if len(B) != states:
        hint = " It looks transposed." if B.shape[1] == states else ""
        raise error("B", model.B.shape, f"must have {states} rows, one for each state.{hint}")
    if B.shape[1] > MOST_INPUTS:
        raise error("B", B.shape, f"the limit is {MOST_INPUTS} inputs. Use fewer columns.")
    return A, B


def _looks_continuous(A: Array) -> bool:
    """Eigenvalues of a sampled plant lie near +1, and those of dx/dt = A x near or left of 0."""
    eigenvalues = np.linalg.eigvals(A)
    radius = abs(eigenvalues).max()
    if radius > 1.01:
        return bool(np.trace(A) <= 1e-9 * radius)
    return bool(radius < 0.99 and eigenvalues.real.max() <= 1e-9 and A.any())
