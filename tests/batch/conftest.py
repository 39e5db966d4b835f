import pytest

from nnoa.batch import table


@pytest.fixture
def alone(monkeypatch):
    """The budgets of the stores that needed a solve of their own."""
    budgets, solve = [], table.solve

    def noting(form, *args, **kwargs):
        budgets.append(float(form.parameters["budget"]))
        return solve(form, *args, **kwargs)

    monkeypatch.setattr(table, "solve", noting)
    return budgets
