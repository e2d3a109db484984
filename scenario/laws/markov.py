"""Independent losses, and bursts of them."""

from typing import Self

from lossyloop.channel.laws import MarkovLoss, bernoulli, gilbert_elliott
from lossyloop.scenario.keys.table import required
from lossyloop.scenario.keys.values import Probability
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.place import Place


class Bernoulli(LawTable):
    delivery_key = "delivery"

    delivery: Probability = required(
        'The probability that a packet arrives (`"bernoulli"`).', example=0.9
    )

    def losses(self) -> MarkovLoss:
        return bernoulli(self.delivery)


class GilbertElliott(LawTable):
    delivery_key = "delivery_good"

    delivery_good: Probability = required(
        'The delivery in the good state (`"gilbert-elliott"`, which starts from its stationary '
        "law).",
        example=0.9,
    )
    delivery_bad: Probability = required("The delivery in the bad state.", example=0.1)
    good_to_bad: Probability = required("The chance in a step that a burst starts.", example=0.05)
    bad_to_good: Probability = required("The chance in a step that a burst ends.", example=0.3)

    def complete(self, place: Place, dt: float | None) -> Self:
        if self.good_to_bad == 0 and self.bad_to_good == 0:
            raise place.at("bad_to_good").error(
                "is 0, and so is good_to_bad. Make one of them positive."
            )
        return self

    def losses(self) -> MarkovLoss:
        return gilbert_elliott(
            self.delivery_good, self.delivery_bad, self.good_to_bad, self.bad_to_good
        )
