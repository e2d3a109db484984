"""The tables that describe a link: the keys of one loss law, beside those of its timing."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import InstanceOf

from lossyloop.channel.link import LinkModel
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.laws.registry import law_keys, read_law
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.table import Keys, Table, optional
from lossyloop.scenario.tables.values import NonNegative, Probability


class LinkTable(Table):
    """A link that carries no ACKs."""

    law: InstanceOf[LawTable]  # no key: the law's keys are written among the link's own
    delay: NonNegative = optional(0, "Seconds each way.")
    jitter: NonNegative = optional(0, "A transit takes delay, give or take so many seconds.")
    duplicate: Probability = optional(0, "The probability that a packet arrives twice.")
    reorder: Probability = optional(0, "The probability that a packet is held back for a step.")

    @property
    def kind(self) -> str:
        return self.law.kind

    @classmethod
    def known_keys(cls) -> Keys:
        own = [(key, field) for key, field in super().known_keys() if key != "law"]
        return law_keys() + own

    @classmethod
    def read(cls, values: Mapping[str, Any], place: Place) -> Self:
        return super().read({**values, "law": read_law(values, place)}, place)

    def stored(self) -> dict[str, Any]:
        entries = super().stored()
        law: dict[str, Any] = entries.pop("law")
        return law | entries

    def complete(self, place: Place, dt: float | None) -> Self:
        """This table with its files read, for a plant whose step takes `dt` seconds."""
        law = self.law.complete(place, dt)
        for key, seconds in (("delay", self.delay), ("jitter", self.jitter)):
            if seconds and dt is None:
                raise place.at(key).error(
                    "is in seconds, so it needs plant.dt, the seconds per step."
                )
        if dt and self.delay >= dt:
            place.notes.append(
                f"{place.name}.delay is {self.delay:g} seconds, and a step only {dt:g}."
            )
        return self.model_copy(update={"law": law})

    def with_delivery(self, delivery: float) -> Self:
        """This link with another value of its law's `delivery_key`."""
        assert self.law.delivery_key
        law = self.law.model_copy(update={self.law.delivery_key: delivery})
        return self.model_copy(update={"law": law})

    def link(self, dt: float | None) -> LinkModel:
        """The model of a completed table, with its times in steps of `dt` seconds."""
        return self._link(dt, ack_delivery=1.0)

    def _link(self, dt: float | None, ack_delivery: float) -> LinkModel:
        return LinkModel(
            losses=self.law.losses(),
            ack_delivery=ack_delivery,
            delay=self.delay / (dt or 1),
            jitter=self.jitter / (dt or 1),
            duplicate=self.duplicate,
            reorder=self.reorder,
        )


class ChannelTable(LinkTable):
    """[channel] and [controller.assumes]: a link with ACKs."""

    stored_first = ("ack_delivery",)

    ack_delivery: Probability = optional(1, "The probability that an ACK arrives.")

    def link(self, dt: float | None) -> LinkModel:
        return self._link(dt, self.ack_delivery)
