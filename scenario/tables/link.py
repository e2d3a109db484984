"""The tables that describe a link: the keys of one loss law, beside those of its timing."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import InstanceOf

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.laws import TraceLoss
from lossyloop.channel.link import LinkModel
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.keys.table import Keys, Table, derived, optional
from lossyloop.scenario.keys.values import Choice, Flag, NonNegative, Positive, Probability
from lossyloop.scenario.laws.delays import LONGEST_DELAY as LONGEST_DELAY
from lossyloop.scenario.laws.delays import UNITS, DelaysRule, Record, read_record
from lossyloop.scenario.laws.histogram import HistogramRule, read_rows
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.laws.registry import law_keys, read_law
from lossyloop.scenario.laws.trace import ColumnRule, Trace
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.actuator import TIMINGS

_LOG_KEYS = ("delays_unit", "delays_one_way")
TABLES_OF_DELAYS = ("delays", "histogram")

MORE_STEPS = "raise run.steps to meet them all."


class LinkTable(Table):
    """A link that carries no ACKs."""

    perfect_by_default: ClassVar[bool] = False

    law: InstanceOf[LawTable] = derived()  # its keys are written among the link's own
    delay: NonNegative = optional(0, "Seconds for a packet, and again for its ACK.")
    jitter: NonNegative = optional(
        0, "A transit is uniform on `delay` ± `jitter`, and never negative."
    )
    duplicate: Probability = optional(0, "The probability that a packet arrives twice.")
    reorder: Probability = optional(0, "The probability that a packet is held back for a step.")
    delays: Annotated[MatrixValue | Path, DelaysRule()] | None = optional(
        None, "A log, or a list of one-way seconds with nan for lost, to replay in order."
    )
    histogram: Annotated[MatrixValue | Path, HistogramRule()] | None = optional(
        None, "A file, or rows of [seconds, weight], from which each delay is drawn independently."
    )
    delays_period: Positive | None = optional(
        None, "The seconds between the packets of `delays`. Default: the log's, else dt."
    )
    delays_unit: Annotated[str, Choice(UNITS)] | None = optional(
        None, "The unit of the log's delays, if its header gives none."
    )
    delays_one_way: Flag | None = optional(
        None, "Whether the log's times are one way. Default: by the column's name."
    )
    column: Annotated[str, ColumnRule()] | None = optional(
        None, "The table's column, by name or number; or one of the log's hosts or hops."
    )

    @property
    def kind(self) -> str:
        return self.law.kind

    @classmethod
    def known_keys(cls) -> Keys:
        return law_keys() + [(key, field) for key, field in super().known_keys() if key != "column"]

    @classmethod
    def read(cls, values: Mapping[str, Any], place: Place) -> Self:
        delay = values.get("delay")
        if isinstance(delay, str) and re.search(r"\.[a-z]{3}$", delay.strip(), re.IGNORECASE):
            raise place.at("delay").error(
                f"is {delay!r}, but must be seconds. To replay a log, write delays, with an s."
            )
        names_a_law = any(key in values for key, _ in law_keys() if key != "column")
        has_table = any(key in values for key in TABLES_OF_DELAYS)
        if not names_a_law and (cls.perfect_by_default or has_table):
            values = {**values, "delivery": 1}
        return super().read({**values, "law": read_law(values, place)}, place)

    def stored(self) -> dict[str, Any]:
        return self.law.stored() | super().stored()

    def complete(self, place: Place, dt: float | None) -> Self:
        """This table with its files read, for a plant whose step takes `dt` seconds."""
        law = self.law.complete(place, dt)
        timing = [key for key in ("delay", "jitter", *TABLES_OF_DELAYS) if getattr(self, key)]
        if timing:
            place.at(timing[0]).require_dt(dt)
        self._require_delays_for_their_keys(place)
        table = self.model_copy(update={"law": law, "column": None})
        source = _table_of_delays(place, timing)
        if source is None:
            return table
        assert dt is not None
        displaced = dict.fromkeys([*TABLES_OF_DELAYS, *_LOG_KEYS, "delays_period"])
        table = table.model_copy(update={"delay": 0.0, "jitter": 0.0, **displaced})
        if source == "histogram":
            return table.model_copy(update={"histogram": self._read_histogram(place)})
        record = self._read_record(place)
        record.explain(place, dt)
        delivery = law.losses().mean_delivery
        if delivery < 1:
            place.notes.append(
                f"Besides any packets that {place.name}.delays loses, the {law.kind} law of "
                f"[{place.name}] loses {100 * (1 - delivery):.3g}%."
            )
        replayed = {"delays": MatrixValue(record.delays), "delays_period": record.period}
        return table.model_copy(update=replayed)

    def _require_delays_for_their_keys(self, place: Place) -> None:
        names_file = isinstance(self.delays, Path) or isinstance(self.histogram, Path)
        for key in _LOG_KEYS:
            if getattr(self, key) is not None and not names_file:
                raise place.at(key).error(
                    f"is only for a log in {place.name}.delays, or a histogram's file: all else "
                    "is in seconds, one way. Remove it."
                )
        if self.delays_period is not None and self.delays is None:
            raise place.at("delays_period").error(f"needs {place.name}.delays. Remove it.")

    def _read_histogram(self, place: Place) -> MatrixValue | None:
        if not isinstance(self.histogram, Path):
            return self.histogram
        unit, one_way = self.delays_unit, self.delays_one_way
        return read_rows(self.histogram, place, column=self.column, unit=unit, one_way=one_way)

    def _histogram(self, dt: float | None) -> Distribution | None:
        """That of a completed table, in steps."""
        if not isinstance(self.histogram, MatrixValue):
            return None
        seconds, weights = self.histogram.array.T
        return Distribution.of(seconds / (dt or 1), weights)

    def _read_record(self, place: Place) -> Record:
        if not isinstance(self.delays, Path):
            assert self.record is not None
            return self.record
        return read_record(
            self.delays,
            place,
            column=self.column,
            unit=self.delays_unit,
            one_way=self.delays_one_way,
            period=self.delays_period,
        )

    @property
    def record(self) -> Record | None:
        """The replayed delays of a completed table."""
        if not isinstance(self.delays, MatrixValue):
            return None
        return Record(self.delays.array, self.delays_period)

    def note_unplayed(self, place: Place, dt: float | None, steps: int) -> None:
        recorded = self.record.steps(dt) if self.record and dt else 0
        if recorded > steps:
            place.notes.append(
                f"Only the first {steps:,} of the {recorded:,} steps of {place.name}.delays are "
                f"replayed: {MORE_STEPS}"
            )
        packets = len(self.law.pattern or "") if isinstance(self.law, Trace) else 0
        if packets > steps:
            where = "" if place.name == "channel" else f" in [{place.name}]"
            place.notes.append(
                f"Only the first {steps:,} of the trace's {packets:,} packets{where} are "
                f"replayed: {MORE_STEPS}"
            )

    def require_short_delay(self, place: Place, dt: float | None) -> None:
        """For a link whose late packets are used, and so must be kept."""
        histogram = self._histogram(dt)
        steps = histogram.longest if histogram else (self.delay + self.jitter) / (dt or 1)
        if steps > LONGEST_DELAY + 1e-6:
            key = "delay" if self.delay >= self.jitter else "jitter"
            raise place.at("histogram" if histogram else key).error(
                f"makes a transit of up to {steps:.4g} steps of plant.dt; the limit is "
                f"{LONGEST_DELAY}. Give it in seconds, or sample more slowly."
            )

    def with_delivery(self, delivery: float) -> Self:
        """This link with another value of its law's `delivery_key`."""
        assert self.law.delivery_key
        law = self.law.model_copy(update={self.law.delivery_key: delivery})
        return self.model_copy(update={"law": law})

    def link(
        self, dt: float | None, *, usable_lag: int, on_ticks: bool, period: int = 1
    ) -> LinkModel:
        """The model of a completed table, with its times in steps of `dt` seconds.

        It carries a packet once in `period` steps.
        """
        losses = self.law.losses()
        delays = self.record.transits(dt * period) * period if self.record and dt else None
        if delays is not None and losses.mean_delivery == 1 and np.isnan(delays).any():
            losses = TraceLoss(~np.isnan(delays))
        return LinkModel(
            losses=losses,
            delay=self.delay / (dt or 1),
            jitter=self.jitter / (dt or 1),
            duplicate=self.duplicate,
            reorder=self.reorder,
            usable_lag=usable_lag,
            on_ticks=on_ticks,
            delays=delays,
            histogram=self._histogram(dt),
        )


def _table_of_delays(place: Place, stated: list[str]) -> str | None:
    """Which of the stated keys of timing is one, if any. An override displaces the file's keys."""
    overridden = [key for key in stated if place.at(key).overridden]
    if any(key in TABLES_OF_DELAYS for key in overridden):
        stated = overridden
    if not stated or stated[-1] not in TABLES_OF_DELAYS:
        return None
    if len(stated) > 1:
        raise place.at(stated[0]).error(
            f"is given beside {place.name}.{stated[-1]}, which gives each packet its own. "
            "Remove one of them."
        )
    return stated[-1]


class SensorLinkTable(LinkTable):
    """[sensor.channel], which loses nothing unless it says so."""

    perfect_by_default = True

    timing: Annotated[str, Choice(TIMINGS)] | None = optional(
        None, "Replaces `actuator.timing` for measurements."
    )


class ChannelTable(LinkTable):
    """[channel] and [controller.assumes]: a link with ACKs."""

    stored_first = ("ack_delivery",)

    ack_delivery: Probability = optional(1, "The probability that an ACK arrives.")

    def link(
        self, dt: float | None, *, usable_lag: int, on_ticks: bool, period: int = 1
    ) -> LinkModel:
        one_way = super().link(dt, usable_lag=usable_lag, on_ticks=on_ticks, period=period)
        return replace(one_way, ack_delivery=self.ack_delivery)
