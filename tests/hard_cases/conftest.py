import pytest

import nnoa


@pytest.fixture
def problem():
    return nnoa.Problem()


@pytest.fixture
def minimum(problem):
    """Minimises an expression over `problem`, and checks that maximising its negative mirrors the answer."""

    def solve(objective, **options):
        options = {"time_limit": 60} | options
        problem.maximize(-objective)
        mirrored = problem.solve(**options)
        problem.minimize(objective)
        result = problem.solve(**options)
        assert (mirrored.status, mirrored.convexity) == (result.status, result.convexity)
        for value, negated in [(result.objective, mirrored.objective), (result.bound, mirrored.bound)]:
            assert negated is None if value is None else -negated == pytest.approx(value, rel=2e-4, abs=1e-5)
        return result

    return solve
