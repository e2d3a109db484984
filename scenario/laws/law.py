"""What the table of every loss law offers."""

from abc import abstractmethod
from typing import ClassVar, Self

from lossyloop.channel.laws import LossLaw
from lossyloop.scenario.keys.table import Table
from lossyloop.scenario.place import Place


class LawTable(Table):
    delivery_key: ClassVar[str | None] = None  # the probability that `budget` searches

    kind: str

    @classmethod
    def telling_keys(cls) -> list[str]:
        """The keys that imply this law where `kind` is left out."""
        return [key for key in cls.model_fields if key != "kind"]

    def complete(self, place: Place, dt: float | None) -> Self:
        """Checks the keys against each other, and reads any file. `dt` is seconds per step."""
        return self

    @abstractmethod
    def losses(self) -> LossLaw:
        """The law of a completed table."""
