"""The search for a fixed setting, on a merit whose peak is known."""

import dataclasses

import numpy as np
import pytest

from aloha_env import Network
from aloha_env.search import Search


class _KnownMerit(Search):
    """A search without a simulator, whose trials earn more the nearer they are to one setting."""

    def _trial(self, player, rng, threshold, probs):
        return -np.sum(np.log(np.r_[threshold, probs] / [5, 0.1, 0.05, 0.05, 0.025]) ** 2)


@pytest.mark.slow
def test_a_free_ladder_reaches_what_no_geometric_one_can():
    geometric = _KnownMerit(Network(30, 10), 0.5 ** np.arange(4), merit=float, transmissions=1)
    _, probs = geometric.best()
    assert probs[1:] / probs[:-1] == pytest.approx([probs[1] / probs[0]] * 3)
    threshold, probs = dataclasses.replace(geometric, free_ladder=True).best()
    assert [threshold, *probs] == pytest.approx([5, 0.1, 0.05, 0.05, 0.025], rel=0.06)
