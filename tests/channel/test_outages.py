"""The chance of an outage, against a sum over every path of the hidden state."""

from itertools import pairwise, product

import numpy as np
import pytest

from lossyloop.channel.laws import MarkovLoss
from lossyloop.protocol.messages import LINKS
from lossyloop.readers.logs import datagrams


def test_outage_chances_of_a_chain_that_is_not_reversible():
    transition = np.array([[0.7, 0.3, 0], [0, 0.7, 0.3], [0.3, 0, 0.7]])
    law = MarkovLoss(np.array([0.9, 0.5, 0.1]), transition, np.full(3, 1 / 3))
    in_time = np.array([0.2, 0.6, 1, 1])
    expected = np.zeros(3)
    for states in product(range(3), repeat=4):
        moves = np.prod([transition[pair] for pair in pairwise(states)])
        expected[states[0]] += moves * np.prod(1 - law.delivery[list(states)] * in_time[::-1])
    assert law.outage_chances(in_time)[4] == pytest.approx(expected)
    only_losses = np.linalg.matrix_power(law.loss_transition, 5).sum(axis=1)
    assert law.outage_chances(np.ones(5))[5] == pytest.approx(only_losses)


def test_the_reader_of_a_record_knows_the_links_of_the_protocol():
    assert datagrams.LINKS == LINKS
