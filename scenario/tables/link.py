"""The tables that describe a link: the keys of one loss law, beside those of its timing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from pydantic import InstanceOf

from lossyloop.channel.link import LinkModel
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.laws.registry import law_keys, read_law
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.table import Keys, Table, optional
from lossyloop.scenario.tables.values import NonNegative, Probability

LONGEST_DELAY = 250  # steps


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
        return self.model_copy(update={"law": law})

    def require_short_delay(self, place: Place, dt: float | None) -> None:
        """For a link whose late packets are used, and so must be kept."""
        steps = (self.delay + self.jitter) / (dt or 1)
        if steps > LONGEST_DELAY + 1e-6:
            key = "delay" if self.delay >= self.jitter else "jitter"
            raise place.at(key).error(
                f"makes a transit of up to {steps:.4g} steps of plant.dt; the limit is "
                f"{LONGEST_DELAY}. Give it in seconds, or sample more slowly."
            )

    def with_delivery(self, delivery: float) -> Self:
        """This link with another value of its law's `delivery_key`."""
        assert self.law.delivery_key
        law = self.law.model_copy(update={self.law.delivery_key: delivery})
        return self.model_copy(update={"law": law})

    def link(self, dt: float | None, *, usable_lag: int, on_ticks: bool) -> LinkModel:
        """The model of a completed table, with its times in steps of `dt` seconds."""
        return LinkModel(
            losses=self.law.losses(),
            delay=self.delay / (dt or 1),
            jitter=self.jitter / (dt or 1),
            duplicate=self.duplicate,
            reorder=self.reorder,
            usable_lag=usable_lag,
            on_ticks=on_ticks,
        )


class SensorLinkTable(LinkTable):
    """[sensor.channel], which loses nothing unless it says so."""

    @classmethod
    def read(cls, values: Mapping[str, Any], place: Place) -> Self:
        names_a_law = any(key in values for key, _ in law_keys())
        return super().read(values if names_a_law else {**values, "delivery": 1}, place)


class ChannelTable(LinkTable):
    """[channel] and [controller.assumes]: a link with ACKs."""

    stored_first = ("ack_delivery",)

    ack_delivery: Probability = optional(1, "The probability that an ACK arrives.")

    def link(self, dt: float | None, *, usable_lag: int, on_ticks: bool) -> LinkModel:
        one_way = super().link(dt, usable_lag=usable_lag, on_ticks=on_ticks)
        return replace(one_way, ack_delivery=self.ack_delivery)
