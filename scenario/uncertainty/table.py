"""The [uncertainty] table: how the rig may differ from its model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from lossyloop.plant.model import LinearPlant
from lossyloop.scenario.keys.table import Table, given, optional
from lossyloop.scenario.keys.values import JsonSchema, NonNegative, Rule
from lossyloop.scenario.laws.delays import require_short
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.actuator import ActuatorTable
from lossyloop.scenario.tables.plant import PlantTable
from lossyloop.scenario.tables.truth import TruthTable
from lossyloop.scenario.truth import Truth
from lossyloop.scenario.uncertainty.ranges import MOST_CORNERS, Uncertainty
from lossyloop.scenario.user_code.parameters import Ranges

MODELS = "uncertainty.models"


def model_place(place: Place, number: int) -> Place:
    """They are numbered from 1, as in the names of the cases."""
    return replace(place, name=f"{MODELS}[{number}]")


class _Models(Rule):
    def check(self, value: Any, place: Place) -> list[TruthTable]:
        is_list = isinstance(value, list | tuple) and value
        if not is_list or not all(isinstance(entry, Mapping) for entry in value):
            raise place.wrong(value, 'a list of tables like [truth], as [{ file = "heavy.mat" }].')
        return [
            TruthTable.read(given(entry), model_place(place, number))
            for number, entry in enumerate(value, 1)
        ]

    def schema(self) -> JsonSchema:
        return {"type": "array", "minItems": 1, "items": {"type": "object"}}


class UncertaintyTable(Table):
    gain: NonNegative = optional(
        0, "The share by which each input's effect may be off: 0.2 for ±20%."
    )
    delay: NonNegative = optional(0, "Seconds more, or fewer, on the commands' link.")
    models: Annotated[list[TruthTable], _Models()] | None = optional(
        None, 'Other plants, each like [truth]: `[{ B = [0, 16] }, { file = "heavy.mat" }]`.'
    )
    parameters: Annotated[dict[str, list[float]], Ranges()] | None = optional(
        None, "Ranges of `truth.parameters`: `{ mass = [0.15, 0.3] }`."
    )

    def resolve(
        self, place: Place, table: PlantTable, plant: LinearPlant, truth: Truth | None
    ) -> Uncertainty | None:
        """None if nothing is uncertain."""
        if self.gain >= 1:
            raise place.at("gain").wrong(self.gain, "a share below 1. For 20%, write 0.2.")
        require_short(self.delay, place.at("delay"), plant.dt)
        if self.parameters:
            if truth is None or truth.file is None:
                raise place.at("parameters").error(
                    "needs truth.code or truth.fmu, whose parameters it names. Other matrices go "
                    f"in {MODELS}."
                )
            truth.require_parameters(self.parameters, place.at("parameters"))
        models = []
        for number, model in enumerate(self.models or (), 1):
            here = model_place(place, number)
            models.append(model.checked(here, table).resolve(here, plant)[0])
        if not (self.gain or self.delay or models or self.parameters):
            return None
        return Uncertainty(self.gain, self.delay, tuple(models), self.parameters or {})


def check_cases(
    uncertainty: Uncertainty, place: Place, actuator: ActuatorTable, plant: LinearPlant
) -> None:
    """Refuses a model that cannot be timed, and notes what the cases may miss."""
    for number, model in enumerate(uncertainty.models, 1):
        if actuator.timing == "exact" and not model.is_continuous:
            raise model_place(place, number).error(
                "is discrete, but commands are timed within a step. Give it as dx/dt, with "
                'continuous = true. Or round the delays, with actuator.timing = "tick".'
            )
    if actuator.timing == "ideal" and uncertainty.splits_a_step(plant.dt):
        place.notes.append(
            "uncertainty.delay is no whole number of steps, and delays are rounded down, so the "
            'cases may miss a part of it. actuator.timing = "tick" rounds them up.'
        )
    if uncertainty.is_sampled(plant.inputs):
        place.notes.append(
            f"[uncertainty] has over {MOST_CORNERS} corners, so the cases are a sample of them."
        )
