from itertools import count, islice

import numpy as np
import pytest

from deconv.errors import InputError
from deconv.settings.solver import Stop
from deconv.solvers.driver import Rules, drive
from deconv.solvers.protocols import Bounds, Measured, Point


def halving():
    """At iteration k everything is 2^-k from its limit. One of the two variables is bound."""
    for k in count():
        gap = 0.5**k
        yield Point(np.array([1 + gap, 0]), 1 + gap, np.array([gap, 1]), chi2=1 + gap)


@pytest.mark.parametrize(
    ("rules", "reason", "last", "converged"),
    [
        (Rules(gradient=1e-3), "gradient", 10, True),
        (Rules(step=1e-3), "step", 12, True),
        (Rules(objective=1e-3), "objective", 12, True),
        (Rules(discrepancy=1.1), "discrepancy", 4, True),
        (Rules(max_iterations=7), "max_iterations", 7, False),
        (Rules(max_seconds=0), "max_seconds", 0, False),
        (Rules(iterations=9, max_iterations=2, gradient=0.5, discrepancy=5), "iterations", 9, True),
    ],
)
def test_each_rule_stops_where_it_should(rules, reason, last, converged):
    solution = drive(halving(), Bounds(0.0), rules)
    assert (solution.reason, solution.converged) == (reason, converged)
    assert [record.iteration for record in solution.history] == list(range(last + 1))
    assert solution.x[0] == 1 + 0.5**last


def test_one_short_step_does_not_stop_a_solve():
    iterates = (Measured(np.ones(1), 1.0, step=step) for step in [1, 1, 0, 0, 1, 0, 0, 0, 1])
    assert drive(iterates, Bounds(), Rules(step=1e-3)).history[-1].iteration == 7


def test_a_slow_solve_is_not_stopped_by_a_pause():
    def pausing():
        for k in count():
            done = min(k, 80) + min(max(k - 92, 0), 20)
            yield Measured(np.full((4, 4), 0.01 * done), 1000.0 - done)

    history = drive(pausing(), Bounds(), Rules(settled=0.006, knee=3.0)).history
    assert 112 <= history[-1].iteration < 200


def test_the_log_has_every_measure():
    seen = []
    solution = drive(islice(halving(), 2), Bounds(0.0), Rules(), lambda: 8, lambda x: x[0], seen.append)
    assert (solution.reason, seen) == ("stationary", solution.history)
    first, last = seen
    assert first.step is None
    assert (last.projected_gradient, last.active_fraction, last.ffts, last.error) == (0.5, 0.5, 8, 1.5)
    assert last.step == pytest.approx(1 / 3)


def test_settings_replace_only_the_rules_that_they_give():
    rules = Rules(max_iterations=5, step=1e-4, gradient=1e-3).overridden(Stop(step=0, discrepancy=1))
    assert rules == Rules(max_iterations=5, gradient=1e-3, discrepancy=1)


def test_an_objective_that_is_not_finite_is_an_error():
    with pytest.raises(InputError, match="not finite"):
        drive(iter([Measured(np.ones(1), np.nan)]), Bounds(), Rules())
