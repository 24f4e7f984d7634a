"""Where HBTs are scarce, the best of several partitions goes on."""

from dataclasses import replace

import pytest

from or3d.model.objective import cost, is_scarce
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.partition import trials
from or3d.settings import Settings


@pytest.fixture(scope="module")
def scarce():
    plenty = sample_problem(3, 600)
    problem = replace(plenty, bond=replace(plenty.bond, max_hbts=70))
    assert is_scarce(problem) and not is_scarce(plenty)
    return problem, flow.place_flat(problem, flow.start(problem), Settings(effort="fast"), Journal())


def test_the_cheapest_trial_is_kept_on_any_number_of_threads(scarce, monkeypatch):
    (problem, flat), judged, journal = scarce, [], Journal()

    def noted_cost(problem, placement):
        judged.append((cost(problem, placement), placement.tier.tolist()))
        return cost(problem, placement)

    monkeypatch.setattr(trials, "cost", noted_cost)
    best = flow.assign_tiers(problem, flat, Settings(threads=1), journal)
    assert len({price for price, _ in judged}) == 4
    assert best.tier.tolist() == min(judged)[1]
    assert journal.snapshots and list(journal.curves) == ["partition"]
    assert (flow.assign_tiers(problem, flat, Settings(threads=2), Journal()).xy == best.xy).all()
