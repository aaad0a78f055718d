"""The owner of CSS's numbers, on made-up estimates."""

import numpy as np
import pytest

from ase_css import AccuracyError, Settings
from ase_css.runtime.checks import Estimate
from ase_css.solvers.css import estimates
from ase_css.solvers.css.budget import ErrorBudget, Numbers, Remedy
from ase_css.solvers.protocol import Demand

START = Settings.for_level("normal")


def geometry(budget, needed):
    """The error is in proportion to the threshold. Return how often the density was repeated."""
    budget.next_geometry()
    repeats = 0
    while budget.must_repeat(Estimate("made up", budget[Remedy.THRESHOLD] / needed, (Remedy.THRESHOLD,))):
        repeats += 1
    return repeats


def test_one_bad_frame_does_not_slow_the_rest_of_a_run():
    budget = ErrorBudget(START, Numbers())
    assert geometry(budget, START.threshold / 20) == 1 and budget[Remedy.THRESHOLD] < START.threshold / 20
    assert not any(geometry(budget, 5 * START.threshold) for _ in range(30))
    assert budget[Remedy.THRESHOLD] == pytest.approx(START.threshold)


def test_a_steady_need_is_kept():
    budget = ErrorBudget(START, Numbers())
    needs = START.threshold * np.random.default_rng(0).uniform(0.04, 0.05, 200)
    assert sum(geometry(budget, needed) for needed in needs) == 1


def test_a_remedy_that_does_not_help_is_joined_by_the_next_and_then_given_up():
    budget, stuck = ErrorBudget(START, Numbers()), Estimate("made up", 3.0, (Remedy.STEPS, Remedy.THRESHOLD))
    budget.must_repeat(stuck)
    assert budget[Remedy.THRESHOLD] == START.threshold
    with pytest.raises(AccuracyError, match="cannot bring its error"):
        for _ in range(20):
            budget.must_repeat(stuck)
    assert budget[Remedy.THRESHOLD] < START.threshold


def test_a_distance_comes_back_from_the_exact_colouring_and_failed_trials_grow_rare():
    """With a colour for every orbital, no estimate says anything about the distance."""

    def repeats(budget, needed):
        budget.next_geometry()
        count = 0
        while budget[Remedy.COLORS] < needed:
            count += budget.must_repeat(Estimate("made up", needed / budget[Remedy.COLORS], (Remedy.COLORS,)))
        return count

    budget, far = ErrorBudget(START, Numbers()), 1.2 * START.density_distance
    assert repeats(budget, far) == 3
    assert not any(repeats(budget, 0) for _ in range(40)) and budget[Remedy.COLORS] == START.density_distance
    steady = [repeats(budget, far) for _ in range(1000)]
    assert 0 < sum(steady[1:]) < 10


def test_a_failure_that_its_remedy_cures_each_time_tightens_nothing_else():
    budget = ErrorBudget(START, Numbers())
    for _ in range(5):
        budget.begin(Demand(forces=True), may_draft=False)
        assert budget.must_repeat(Estimate("count", 2.8, (Remedy.THOROUGH_LOOK, Remedy.STEPS)))
        assert not budget.must_repeat(Estimate("count", 0.1, (Remedy.THOROUGH_LOOK, Remedy.STEPS)))
    assert budget[Remedy.STEPS] == START.krylov_tolerance


def test_where_no_colour_is_shared_a_lower_threshold_satisfies_the_spare_probe():
    """In gold, the many dropped entries of a row of X add up to more thresholds than are allowed."""
    budget = ErrorBudget(START, Numbers())
    while budget.must_repeat(estimates.spare_probe(budget, "inverse root", 100 * budget[Remedy.THRESHOLD], exact=True)):
        pass
    assert START.threshold / 10 < budget[Remedy.THRESHOLD] < START.threshold / 2
