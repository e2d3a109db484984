"""Triggers: the stage of the chain that sends a plan, or stays silent."""

from typing import NamedTuple, Protocol

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask
from lossyloop.controller.kinds.control import Decision, Situation
from lossyloop.plant.model import Array


class Proposal(NamedTuple):
    """A packet that may be sent."""

    step: int
    plans: Array  # (path, step from this one on, input), with one more step for what follows
    previous: Array  # the same of the proposal before it, sent or not
    decision: Decision
    situation: Situation


class Trigger(Protocol):
    def worth_sending(self, proposal: Proposal) -> Mask: ...


class WhenItMatters:
    """Withholds only a packet whose fate can change no input. For a link without late plans."""

    def __init__(self, *, holds: bool) -> None:
        self._holds = holds

    def worth_sending(self, proposal: Proposal) -> Mask:
        advised = proposal.decision.worth_sending
        if advised is None:
            return self._changes_the_plan(proposal)
        # A kind's advice takes the actuator to fall back to zero.
        if self._holds or proposal.situation.aim is not None:
            return advised | self._changes_the_end(proposal)
        return advised

    def _changes_the_end(self, proposal: Proposal) -> Mask:
        if self._holds:
            return self._changes_the_plan(proposal)
        end = proposal.step + proposal.plans.shape[1]
        held = proposal.situation.ledger.known_inputs(end - 1, end)
        return np.asarray((proposal.plans[:, -1:] != held).any(axis=(1, 2)))

    def _changes_the_plan(self, proposal: Proposal) -> Mask:
        step, ledger = proposal.step, proposal.situation.ledger
        held = ledger.known_inputs(step, step + proposal.plans.shape[1])
        # With a fate unknown, the actuator may hold any plan that was sent.
        return np.asarray((proposal.plans != held).any(axis=(1, 2)) | (ledger.heard < step - 1))


class UntilAcknowledged:
    """The same where some plans are always on their way: it repeats each change until it is in."""

    def __init__(self, paths: int) -> None:
        self._last_change = np.full(paths, NO_PLAN)

    def worth_sending(self, proposal: Proposal) -> Mask:
        self._last_change[(proposal.plans != proposal.previous).any(axis=(1, 2))] = proposal.step
        return proposal.situation.ledger.newest < self._last_change
