"""What the [controller] table of every kind holds and offers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

from lossyloop.channel.laws import MarkovLoss
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.problem import Problem
from lossyloop.controller.stability.modes import Modes, analyse
from lossyloop.plant.model import LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.link import ChannelTable
from lossyloop.scenario.tables.matrix import Matrix, compact
from lossyloop.scenario.tables.table import Subtable, Table, optional


@dataclass(frozen=True, eq=False)
class Setting:
    """What a controller is designed for."""

    plant: LinearPlant
    noise: Noise
    losses: MarkovLoss

    @cached_property
    def modes(self) -> Modes:
        return analyse(self.plant)


class ControllerTable(Table):
    """A kind that solves no program extends this. The weights give every run its cost."""

    kind: str
    Q: Matrix = optional(1, "The weight of the state: a number, a diagonal or a matrix.")
    R: Matrix = optional(1, "The weight of the input: a number, a diagonal or a matrix.")
    assumes: Annotated[ChannelTable, Subtable(ChannelTable)] | None = optional(
        None, "The link to design for, if it is not [channel]."
    )

    @abstractmethod
    def make_kind(self) -> Kind:
        """How the controller of a completed table behaves."""

    def setting(self, plant: LinearPlant, noise: Noise, channel: ChannelTable) -> Setting:
        assumed = self.assumes or channel
        return Setting(plant, noise, assumed.link(plant.dt).effective_losses)

    def with_assumed_link(self, place: Place, dt: float | None) -> Self:
        """This table with `assumes` completed, which its setting needs."""
        if self.assumes is None:
            return self
        return self.model_copy(update={"assumes": self.assumes.complete(place.at("assumes"), dt)})

    def complete(self, place: Place, setting: Setting) -> Self:
        """This table checked against its setting, with every derived default filled in."""
        Q = self.Q.weight(place.at("Q"), setting.plant.states, "state")
        R = self.R.weight(place.at("R"), setting.plant.inputs, "input", definite=True)
        return self.model_copy(update={"Q": compact(Q), "R": compact(R)})

    def problem(self, setting: Setting) -> Problem:
        """That of a completed table. Here it is the least: one step, no buffer, no drift."""
        return Problem(
            plant=setting.plant,
            modes=setting.modes,
            noise=setting.noise,
            losses=setting.losses,
            protocol="tp1",
            horizon=1,
            interval=1,
            Q=self.Q.square,
            Qf=self.Q.square,
            R=self.R.square,
            mu=0.0,
            drift="off",
            zeta=0.0,
            radius=0.0,
            epsilon=0.0,
            saturation="sigmoid",
            memory=0,
            solver="auto",
            guard_radius=0.0,
        )
