"""The four roles joined in memory, in lock step."""

from collections import deque
from collections.abc import Iterator, Sequence

from lossyloop.launch.roles import make_plant, make_role
from lossyloop.plant.role import Plant, Step
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import ROLES, Message
from lossyloop.protocol.role import DOWN, UP, Role
from lossyloop.scenario.resolved import Scenario

# From each role's place and a side, to the neighbour there and the side that it hears on.
_ROUTES = [
    {DOWN: ((place + 1) % len(ROLES), UP), UP: ((place - 1) % len(ROLES), DOWN)}
    for place in range(len(ROLES))
]


class Ring:
    def __init__(self, plant: Plant, others: Sequence[Role]) -> None:
        self.plant, self.roles = plant, [plant, *others]
        self.dropped = dict.fromkeys(ROLES, 0)

    @classmethod
    def of(cls, scenario: Scenario, path: int = 0) -> "Ring":
        return cls(
            make_plant(scenario, path), [make_role(name, scenario, path) for name in ROLES[1:]]
        )

    def steps(self) -> Iterator[Step]:
        in_flight: deque[tuple[int, int, Message]] = deque()
        in_flight.extend((1, UP, news) for news in self.plant.announce())
        while in_flight:
            place, side, message = in_flight.popleft()
            try:
                replies = self.roles[place].handle(side, message)
            except Rejected:
                self.dropped[ROLES[place]] += 1
                continue
            for towards, reply, _ in replies:
                in_flight.append((*_ROUTES[place][towards], reply))
            if place == 0 and (replies or self.plant.finished):  # it has moved
                yield from self.plant.settled_steps()
