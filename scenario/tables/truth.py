"""The [truth] table: the plant that is simulated, where it is not the controller's model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.signals import Signal
from lossyloop.readers.matrices import Model, describe_shape
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue
from lossyloop.scenario.keys.names import Names, usable_names
from lossyloop.scenario.keys.table import optional
from lossyloop.scenario.keys.values import File, Flag, Positive, Whole
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.model import ModelTable
from lossyloop.scenario.tables.plant import PlantTable
from lossyloop.scenario.truth import Function, Truth
from lossyloop.scenario.user_code.files import Sha256, UserFile
from lossyloop.scenario.user_code.fmu import Fmu
from lossyloop.scenario.user_code.fmu_file import (
    Variable,
    describe,
    matching,
    real_variables,
    require_whole_steps,
    without_aliases,
)
from lossyloop.scenario.user_code.function import Labels, UserFunction
from lossyloop.scenario.user_code.linearised import linearised
from lossyloop.scenario.user_code.parameters import Parameters
from lossyloop.scenario.user_code.source import Code, CodeRule

# Whether a function of this name gives dx/dt. Any other name needs `continuous`.
_CONTINUOUS_BY_NAME = {"derivative": True, "next_state": False}


_LINEAR_KEYS = ("A", "B", "file", "model", "num", "den", "dead_time")
BOUND_OF_THE_MODEL = "The lower bound on the cost is that of the linear model, not of [truth]."


def adds_states(stated: object) -> bool:
    """Whether a [truth] table, as written, may have states for which the model must make room."""
    keys = ("num", "den", "dead_time", "hidden_states")
    return isinstance(stated, Mapping) and any(stated.get(key) is not None for key in keys)


def says_discrete(stated: object) -> bool:
    """Whether a [truth] table, as written, shows that without its files."""
    if not isinstance(stated, Mapping):
        return False
    name = str(stated.get("code")).rpartition(":")[2]
    return stated.get("continuous", _CONTINUOUS_BY_NAME.get(name)) is False


class TruthTable(ModelTable):
    A: Matrix | None = optional(None, "The true state matrix. Default: the model's.")
    B: Matrix | None = optional(None, "The true input matrix. Default: the model's.")
    code: Annotated[Code, CodeRule("pendulum.py:derivative")] | None = optional(
        None,
        'A Python function of (x, u), as "pendulum.py:derivative". It will be run. An override '
        "of the matrices, `code` or `fmu` removes the others.",
    )
    fmu: File | None = optional(None, "An FMI 2 or 3 co-simulation FMU. It will be run.")
    continuous: Flag | None = optional(
        None, "The matrices or the function give dx/dt. By default, matrices follow [plant]."
    )
    states: Names | None = optional(None, "The FMU's variable for each state.")
    inputs: Names | None = optional(None, "The FMU's variable for each input.")
    substeps: Annotated[int, Whole(1, 100_000)] = optional(1, "Calls of the FMU in each step.")
    parameters: Annotated[dict[str, float], Parameters()] | None = optional(
        None, "Numbers for the function's keyword arguments, or for the FMU's parameters."
    )
    gain: Matrix | None = optional(None, "A factor on each input's effect.")
    noisy: Flag = optional(
        True, "Add [noise] to this plant. If false, [noise] only tunes the controller."
    )
    timeout: Positive | None = optional(
        None, "Seconds after which a call is taken to hang. Default: 10."
    )
    sha256: Sha256 | None = optional(
        None, "The hash of the file. If it differs, the file is not run."
    )

    def checked(self, place: Place, plant: PlantTable) -> Self:
        """This table with one source of dynamics, its code read, and `continuous` set."""
        matrices = [key for key in _LINEAR_KEYS if key in self.model_fields_set]
        sources = matrices[:1] + [key for key in ("code", "fmu") if key in self.model_fields_set]
        if not sources and self.gain is None:
            raise place.error('is empty. Give it A or B, code = "mine.py:derivative" or an fmu.')
        if len(sources) > 1:
            raise place.at(sources[0]).error(
                f"is given beside {place.name}.{sources[1]}. Remove one."
            )
        for key in ("states", "inputs"):
            if key in self.model_fields_set and self.fmu is None:
                raise place.at(key).error("is for an FMU. To name signals, put it under [plant].")
        if "substeps" in self.model_fields_set and self.fmu is None:
            raise place.at("substeps").error("is for an FMU, and nothing else needs it. Remove it.")
        if self.parameters and self.code is None and self.fmu is None:
            raise place.at("parameters").error("is for code or an FMU. Remove it.")
        if self._source in ("num", "den") and plant.num is not None:
            keys = {"num", "den", "continuous"} & plant.model_fields_set - self.model_fields_set
            return self.model_copy(update={key: getattr(plant, key) for key in keys})
        if self.code is None:
            return self
        code = self.code.read(place.at("code"), self.sha256)
        return self.model_copy(update={"code": code, "continuous": self._time(place, plant)})

    def _time(self, place: Place, plant: PlantTable) -> bool:
        assert self.code is not None
        said = [self.continuous, _CONTINUOUS_BY_NAME.get(self.code.name)]
        if not plant.has_model:
            said.append(plant.continuous if "continuous" in plant.model_fields_set else None)
        for continuous in said:
            if continuous is not None:
                return continuous
        raise place.at("continuous").error(
            f"is missing. Set it to true if {self.code.name} returns dx/dt, or to false if it "
            "returns the next state."
        )

    def model_for(self, plant: PlantTable, place: Place) -> Model | None:
        """Runs the function, if [plant] has no model of its own. `place` is [plant]."""
        if plant.has_model or self.code is None:
            return None
        labels = Labels(plant.states or (), plant.inputs or ())
        self._truth(self._function(), replace(place, name="truth"))
        function = UserFunction(self.code, plant.dt, self.timeout, labels, self.parameters or {})
        point, sizes = plant.point_to_linearise(place)
        return linearised(function, point, sizes, place, continuous=bool(self.continuous))

    def resolve(self, place: Place, model: LinearPlant) -> tuple[Truth, LinearPlant]:
        """The true plant of a checked table, and the model with any names from an FMU."""
        if model.dt is None and (self.fmu or (self.code and self.continuous)):
            raise replace(place, name="plant.dt").error(
                "is missing. A [truth] in continuous time needs the seconds per step."
            )
        source: LinearPlant | Function | Fmu
        if self.code is not None:
            source = self._function()
        elif self.fmu is not None:
            source, model = self._read_fmu(place, model)
        else:
            source = self._matrices(place, model)
        truth = self._truth(source, place)
        if truth.file:
            self._note_fixed_model(place, model)
        if self.gain is not None:
            truth = truth.scaled(self.gain.vector(place.at("gain"), model.inputs, "input"))
        return truth, model

    def _function(self) -> Function:
        assert self.code is not None
        return Function(self.code, bool(self.continuous), self.timeout)

    def _truth(self, source: LinearPlant | Function | Fmu, place: Place) -> Truth:
        truth = Truth(source, self.noisy, self.parameters or {}, is_stored=bool(self.sha256))
        truth.require_parameters(truth.parameters, place.at("parameters"))
        return truth

    def _note_fixed_model(self, place: Place, model: LinearPlant) -> None:
        follows_dt = self.fmu or self.continuous
        if follows_dt and model.continuous_A is None and "plant.dt" in place.origin.overridden:
            place.notes.append(
                "plant.dt is overridden, but plant.A and plant.B are sampled already, so only "
                "[truth] follows it."
            )

    def _matrices(self, place: Place, model: LinearPlant) -> LinearPlant:
        table = self if self._source else self._with_defaults(place, model)
        source = table._read_model(place, outputs=False)
        place.notes.extend(source.notes)
        stated = table._shaped(place, source)
        A, B = table._sampled(place, source, *stated, model.dt)
        is_comparable = (len(B) - source.hidden, B.shape[1]) == (model.shown, model.inputs)
        if not is_comparable and (source.is_transfer_function or model.hidden):
            raise place.at(self._source or "B").error(
                f"gives {len(B) - source.hidden} outputs or states and {B.shape[1]} inputs, but "
                f"the model has {model.shown} and {model.inputs}. Give both as transfer functions."
            )
        if not is_comparable:
            raise place.at(self._source or "B").error(
                f"gives a B that is {describe_shape(B.shape)}, but the model's is "
                f"{describe_shape(model.B.shape)}. Give both the same states and inputs."
            )
        here = place.at(self._source or "A")
        states = _order(here, model.state_labels, source.state_labels)
        if isinstance(states, list):
            states += range(model.shown, len(B))
        inputs = _order(here, model.input_labels, source.input_labels)

        def ordered(A: Array, B: Array) -> tuple[Array, Array]:
            return A[states][:, states].copy("C"), B[states][:, inputs].copy("C")

        A, B = ordered(A, B)
        rates = ordered(*stated) if table.continuous or source.continuous else (None, None)
        truth = replace(model.with_hidden(source.hidden), A=A, B=B)
        truth = replace(truth, continuous_A=rates[0], continuous_B=rates[1])
        return table._with_dead_time(place, source, truth)

    def _with_defaults(self, place: Place, model: LinearPlant) -> Self:
        """What is left out is as in [plant]: its A, its B, and its kind of time."""
        continuous = model.continuous_A is not None if self.continuous is None else self.continuous
        A, B = (model.continuous_A, model.continuous_B) if continuous else (model.A, model.B)
        update: dict[str, Any] = {"A": self.A, "B": self.B}
        for key, default in (("A", A), ("B", B)):
            if update[key] is None:
                if default is None:
                    raise place.at(key).error("is missing, and plant has none in continuous time.")
                update[key] = MatrixValue(default)
        if self.continuous is None and continuous and self._looks_sampled(model):
            raise place.at("continuous").error(
                "is missing. [plant] is in continuous time, but these matrices look sampled: set "
                "it to false if they are, and to true if not."
            )
        if continuous:
            update["continuous"] = True
        if self.hidden_states is None and update["A"].array.size == model.A.size:
            update["hidden_states"] = model.hidden
        return self.model_copy(update=update)

    def _looks_sampled(self, model: LinearPlant) -> bool:
        """Whether the first matrix that is given lies much nearer to the model's sampled one."""
        given = self.A or self.B
        sampled = model.A if self.A else model.B
        continuous = model.continuous_A if self.A else model.continuous_B
        if given is None or continuous is None or given.array.size != sampled.size:
            return False
        entries = given.array.reshape(sampled.shape)
        return bool(2 * abs(entries - sampled).sum() < abs(entries - continuous).sum())

    def _read_fmu(self, place: Place, model: LinearPlant) -> tuple[Fmu, LinearPlant]:
        assert self.fmu is not None and model.dt
        file = UserFile.read(self.fmu, place.at("fmu"), self.sha256)
        substeps = self.substeps
        if self.sha256 and self.states and self.inputs:  # as stored: it opens without FMPy
            return Fmu(file, self.states, self.inputs, self.timeout, substeps), model
        with place.at("fmu").reading(self.fmu):
            description = describe(file.content)
            require_whole_steps(description, model.dt, substeps)
        variables = real_variables(description)
        states = self._fmu_variables(place, "states", variables, model.state_labels, model.states)
        inputs = self._fmu_variables(place, "inputs", variables, model.input_labels, model.inputs)
        named = replace(
            model,
            state_labels=model.state_labels or usable_names(_labels(states)),
            input_labels=model.input_labels or usable_names(_labels(inputs)),
        )
        return Fmu(file, _names(states), _names(inputs), self.timeout, substeps), named

    def _fmu_variables(
        self,
        place: Place,
        key: str,
        variables: Mapping[str, Variable],
        model_labels: Sequence[str],
        count: int,
    ) -> list[Variable]:
        """The variables that `key` names; else those named like the model's; else all."""
        here, stated = place.at(key), getattr(self, key)
        causality, *other_causalities = ("output", "local") if key == "states" else ("input",)
        names = [Signal.parse(label).name for label in model_labels]
        for name in stated or ():
            if name not in variables:
                raise here.error(
                    f"holds {name!r}, but the FMU has no such real variable. It has "
                    f"{', '.join(list(variables)[:30])}."
                )
        if stated:
            chosen = [variables[name] for name in stated]
        else:
            allowed = (causality, *other_causalities)
            candidates = [each for each in variables.values() if each.causality in allowed]
            if by_name := matching(candidates, names):
                return by_name
            chosen = without_aliases(candidates, causality)
        entries = [entry for each in chosen for entry in each.entries]
        listed, mend = ", ".join(_names(chosen)[:30]), "Name the FMU's variable for each, in order."
        source = "names" if stated else f"is missing, and the FMU's {causality}s are"
        if len(entries) != count:
            raise here.error(
                f"{source} {len(entries)} numbers ({listed}), but the model has {count} {key}. "
                + mend
            )
        if not stated and _out_of_order(names, entries):
            raise here.error(
                f"{source} {listed}, but the model's {key} are {', '.join(names)}. {mend}"
            )
        if not stated and count > 1:
            place.notes.append(
                f"The {key} are taken to be the FMU's {listed}, in that order. To say so, or to "
                f"choose others, set {place.name}.{key}."
            )
        return chosen


def _names(variables: Sequence[Variable]) -> list[str]:
    return [each.name for each in variables]


def _labels(variables: Sequence[Variable]) -> tuple[str, ...]:
    return tuple(label for each in variables for label in each.labels)


def _order(place: Place, labels: Sequence[str], true_labels: Sequence[str]) -> list[int] | slice:
    """Where each of the model's signals stands among those of the true plant."""
    names, others = ([Signal.parse(each).name for each in side] for side in (labels, true_labels))
    if names and sorted(set(names)) == sorted(others):
        return [others.index(name) for name in names]
    if _out_of_order(names, others):
        raise place.error(
            f"has {', '.join(others)}, where the model has {', '.join(names)}. "
            "Give both the same names, or the same order."
        )
    return slice(None)


def _out_of_order(names: Sequence[str], others: Sequence[str]) -> bool:
    """Whether a name stands in both, but in different places. `mass.V` counts as `v`."""
    places = {name.casefold(): place for place, name in enumerate(names)}
    endings = (other.rpartition(".")[2].casefold() for other in others)
    return any(places.get(ending, place) != place for place, ending in enumerate(endings))


def resolve_plants(
    plant: PlantTable, truth: TruthTable | None, place: Place, *, outputs: bool
) -> tuple[LinearPlant, Model, Truth | None]:
    """The controller's model, its source as `PlantTable.resolve` gives it, and the truth."""
    if truth is None:
        return *plant.resolve(place.at("plant"), outputs=outputs), None
    truth = truth.checked(place.at("truth"), plant)
    derived = truth.model_for(plant, place.at("plant"))
    model, source = plant.resolve(place.at("plant"), outputs=outputs, linearised=derived)
    place.notes.append(BOUND_OF_THE_MODEL)
    resolved, model = truth.resolve(place.at("truth"), model)
    return model, source, resolved
