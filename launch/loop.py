"""The roles joined in memory, in lock step."""

from collections import deque
from collections.abc import Iterator, Sequence

from lossyloop.launch.roles import layout_of, make_plant, make_role
from lossyloop.plant.role import Plant, Step
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Message
from lossyloop.protocol.ring import Layout, far_side
from lossyloop.protocol.role import UP, Role
from lossyloop.scenario.resolved import Scenario


class Ring:
    def __init__(self, layout: Layout, plant: Plant, others: Sequence[Role]) -> None:
        """`others` play the layout's nodes, from the controller on."""
        self.plant, self.roles = plant, [plant, *others]
        self._keys = [node.key for node in layout.nodes]
        self.dropped = dict.fromkeys(self._keys, 0)
        # From each role's place and a side, to the neighbour there and the side that it hears on.
        self._routes = [
            {
                side: (layout.nodes.index(peer), far_side(node, side))
                for side, peer in layout.neighbours(node).items()
            }
            for node in layout.nodes
        ]

    @classmethod
    def of(cls, scenario: Scenario, path: int = 0) -> "Ring":
        layout = layout_of(scenario)
        others = [make_role(node, scenario, path) for node in layout.nodes[1:]]
        return cls(layout, make_plant(scenario, path), others)

    def steps(self) -> Iterator[Step]:
        in_flight: deque[tuple[int, int, Message]] = deque()
        in_flight.extend((1, UP, news) for news in self.plant.announce())
        while in_flight:
            place, side, message = in_flight.popleft()
            try:
                replies = self.roles[place].handle(side, message)
            except Rejected:
                self.dropped[self._keys[place]] += 1
                continue
            for towards, reply, _ in replies:
                in_flight.append((*self._routes[place][towards], reply))
            if place == 0 and (replies or self.plant.finished):  # it has moved
                yield from self.plant.settled_steps()
