"""The [medium] table."""

from typing import Annotated

from lossyloop.channel.medium import SCHEDULES, Medium
from lossyloop.scenario.keys.table import Table, optional, required
from lossyloop.scenario.keys.values import Choice, Whole


class MediumTable(Table):
    slots: Annotated[int, Whole(1, 10**6)] = required(
        "The commands that it carries in a step.", example=1
    )
    schedule: Annotated[str, Choice(SCHEDULES)] = optional(
        "priority", "The slots go to the commands that lower the cost most, or to each in turn."
    )

    def medium(self, actuators: int) -> Medium | None:
        """None if there is a slot for each."""
        return Medium(self.slots, self.schedule) if self.slots < actuators else None
