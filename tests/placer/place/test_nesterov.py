"""Global placement with several terms, and with weights that change on the way."""

import numpy as np

from or3d.model.stage.journal import Journal
from or3d.placer.ops.nets import Hypergraph
from or3d.placer.place.field import Field
from or3d.placer.place.nesterov import Schedule, spread
from or3d.placer.place.nodes import Nodes

CELLS, EXTENT = 100, np.array([16.0, 16.0])
SCHEDULE = Schedule(1e-4, 1.05, 0.15)
#: Net 0 ties cell 0 to the left edge, and net 1 to the right.
TUG = np.array([0, 0, 1, 1]), np.array([0, CELLS, 0, CELLS + 1]), np.zeros((4, 2))


def nodes():
    random, ones = np.random.default_rng(0), np.ones(CELLS)
    field = Field(random.random((CELLS, 2)) * EXTENT, np.ones((CELLS, 2)), ones, ones == 0, EXTENT, np.ones, 1, random)
    return Nodes([field], np.array([[0.0, 8], [16, 8]]), EXTENT)


def test_every_term_pulls():
    own = nodes()
    left, right = (own.wirelength(Hypergraph.from_pins(*TUG, np.array(weight))) for weight in ([2.0, 0], [0, 6.0]))
    assert spread(own, [left], SCHEDULE, Journal()).centres[0, 0] < 3
    assert spread(own, [left, right], SCHEDULE, Journal()).centres[0, 0] > 13


def test_weights_may_change_between_iterations():
    own, seen = nodes(), []
    term = own.wirelength(Hypergraph.from_pins(*TUG, np.array([3.0, 1])))

    def reweight(xy, overflow):
        seen.append(own.centres(xy)[0, 0])
        if len(seen) == 10:
            term.reweight(np.array([1.0, 3]))
        return len(seen) == 10

    assert spread(own, [term], SCHEDULE, Journal(), reweight).centres[0, 0] > 10
    assert seen[9] < 7
