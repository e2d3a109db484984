"""The [cost] table."""

from typing import Self

from lossyloop.plant.model import LinearPlant
from lossyloop.scenario.keys.matrix import Matrix, compact
from lossyloop.scenario.keys.states import state_weight
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.place import Place


class CostTable(Table):
    Q: Matrix | None = optional(
        None, "The state's weight in x'Qx + u'Ru, and the default of `controller.Q`."
    )
    R: Matrix | None = optional(None, "The input's weight, and the default of `controller.R`.")

    def complete(self, place: Place, plant: LinearPlant) -> Self:
        """A weight that is left out stays so, and is the controller's."""
        Q = self.Q and compact(state_weight(self.Q, place.at("Q"), plant))
        R = self.R and compact(self.R.weight(place.at("R"), plant.inputs, "input", definite=True))
        return self.model_copy(update={"Q": Q, "R": R})
