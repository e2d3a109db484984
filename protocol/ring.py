"""Which node talks to which.

    plant -> controller -> channel -> each actuator -> plant

A node knows a neighbour by a side: UP or DOWN, and for the actuator of number i, that plus 2 i.
So the channel and the plant have a side for each actuator, and one actuator is the case i = 0.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from lossyloop.protocol.messages import ROLES
from lossyloop.protocol.role import DOWN, UP, direction_of, side_of


class NodeId(NamedTuple):
    role: str
    name: str = ""  # of one of several actuators
    number: int = 0  # and its place among them

    def __str__(self) -> str:
        return f"{self.role} {self.name}" if self.name else self.role

    @property
    def key(self) -> str:
        """One word, for a file's name or a map."""
        return of_link(self.role, self.name)

    @property
    def is_expendable(self) -> bool:
        """Whether a real-time loop goes on without it."""
        return self.role in ("controller", "channel") or bool(self.name)


PLANT, CONTROLLER, CHANNEL, ACTUATOR = map(NodeId, ROLES)


class _Named(Protocol):
    @property
    def name(self) -> str: ...


def link_names(links: Sequence[_Named]) -> tuple[str, ...]:
    """Of a loop's actuators, or of its sensors. The only one of its kind needs no name."""
    return ("",) if len(links) == 1 else tuple(link.name for link in links)


def of_link(word: str, name: str) -> str:
    """The name of a column, a key or a file that each link has."""
    return f"{word}.{name}" if name else word


class Layout:
    """The nodes of a loop whose actuators have these `link_names`."""

    def __init__(self, names: Sequence[str] = ("",)) -> None:
        self.actuators = [NodeId("actuator", name, number) for number, name in enumerate(names)]
        self.nodes = [PLANT, CONTROLLER, CHANNEL, *self.actuators]

    def of_role(self, role: str) -> list[NodeId]:
        return [node for node in self.nodes if node.role == role]

    def neighbours(self, node: NodeId) -> dict[int, NodeId]:
        """By side, upstream first."""
        place = ROLES.index(node.role)
        roles = {UP: ROLES[place - 1], DOWN: ROLES[(place + 1) % len(ROLES)]}
        return {
            side_of(direction, peer.number): peer
            for direction, role in roles.items()
            for peer in self.of_role(role)
        }


def far_side(node: NodeId, side: int) -> int:
    """The side on which a node is heard by the neighbour that it has on `side`."""
    return side_of(UP if direction_of(side) == DOWN else DOWN, node.number)
