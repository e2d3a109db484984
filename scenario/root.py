"""The top of the tree: a whole scenario, with each key checked by itself."""

from typing import Annotated

from lossyloop.scenario.keys.table import Subtable, Table, optional
from lossyloop.scenario.keys.values import Whole
from lossyloop.scenario.kinds.controller import ControllerTable
from lossyloop.scenario.kinds.registry import AnyKind
from lossyloop.scenario.tables.actuator import ActuatorTable
from lossyloop.scenario.tables.link import ChannelTable
from lossyloop.scenario.tables.noise import NoiseTable
from lossyloop.scenario.tables.plant import PlantTable
from lossyloop.scenario.tables.reference import ReferenceTable
from lossyloop.scenario.tables.sensor import SensorTable
from lossyloop.scenario.tables.truth import TruthTable

SCENARIO_FORMAT = 3
MOST_STEPS = 10**9


class RunTable(Table):
    steps: Annotated[int, Whole(1, MOST_STEPS)] = optional(300, "The length of a run.")
    seed: Annotated[int, Whole(0, 2**63 - 1)] = optional(0, "Sets the noise, losses and delays.")


class RootTable(Table):
    """A table that is left out is read as an empty one, so an error names the key it lacks."""

    format: Annotated[int, Whole(1, SCENARIO_FORMAT)] = optional(
        SCENARIO_FORMAT, "The version of the scenario format."
    )
    plant: Annotated[PlantTable, Subtable(PlantTable)] = optional({}, "What is controlled.")
    truth: Annotated[TruthTable, Subtable(TruthTable)] | None = optional(
        None, "The plant that is simulated, if it is not the controller's model."
    )
    noise: Annotated[NoiseTable, Subtable(NoiseTable)] = optional({}, "What disturbs the plant.")
    channel: Annotated[ChannelTable, Subtable(ChannelTable)] = optional(
        {}, "The link from the controller to the actuator."
    )
    sensor: Annotated[SensorTable, Subtable(SensorTable)] | None = optional(
        None, "What the controller measures, if it is not the exact state on a perfect link."
    )
    actuator: Annotated[ActuatorTable, Subtable(ActuatorTable)] = optional(
        {}, "What the actuator does with late plans, and with none."
    )
    reference: Annotated[ReferenceTable, Subtable(ReferenceTable)] | None = optional(
        None, "The setpoint, or a schedule of them, if the target is not zero."
    )
    controller: Annotated[ControllerTable, Subtable(AnyKind())] = optional(
        {}, "The kind of controller, and its tuning."
    )
    run: Annotated[RunTable, Subtable(RunTable)] = optional({}, "The length and seed of a run.")
