"""What a program must respect besides the paper's bound: unequal bounds, and soft state limits."""

from dataclasses import dataclass

from lossyloop.plant.model import Array


@dataclass(frozen=True, eq=False)
class Margins:
    """How a plan keeps clear of the limits, since noise and losses will move it."""

    back_off: Array  # (step after the plan's start, state); the last row holds for later steps
    outage: int  # the limits must also hold if so many packets in a row are lost
    whole_plans: bool  # whether a lost packet leaves an older plan playing, and not the rest
    by_tube: bool  # whether the limits bind the state less its stray part: see `Tube`


@dataclass(frozen=True, eq=False)
class Confinement:
    """The program acts on deviations from a target, so its bounds move with that."""

    input_units: Array  # they take the place of u_max as the unit of the variables
    margins: Margins | None = None  # None if no limit is to be kept
