"""A medium that the actuators' links share."""

from dataclasses import dataclass

import numpy as np

from lossyloop.channel.link import Steps

SCHEDULES = ("priority", "round-robin")


@dataclass(frozen=True)
class Medium:
    slots: int  # the commands that it carries in a step
    schedule: str

    def turns(self, step: int, links: int) -> Steps:
        """The links in the order of their turns. Round robin serves the first `slots` of them."""
        return (step * self.slots + np.arange(links)) % links
