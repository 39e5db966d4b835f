import numpy as np
import pytest

from nnoa import ModelError
from nnoa.options import Options


@pytest.mark.parametrize(
    ("wrong", "right"), [("time_limt", "time_limit"), ("x0", "start"), ("relgap", "rel_gap")]
)
def test_a_misspelt_option_gets_a_suggestion(wrong, right):
    with pytest.raises(ModelError, match=f"{wrong}.*Did you mean '{right}'") as caught:
        Options.parse(**{wrong: 1})
    assert isinstance(caught.value, TypeError)


BAD_VALUES = {
    "time_limit": [-1, np.nan, "10", True],
    "max_iterations": [-1, 1.5, np.inf],
    "rel_gap": [None, -0.1],
    "feasibility_tol": [0],
    "convex": ["yes"],
    "method": ["fast", None],
    "cuts": [True],
    "solver": ["gurobi"],
    "device": ["gpu"],
    "batch_size": [0],
    "threads": [0],
    "seed": [-1],
    "start": [[1, 2]],
    "parameters": [[1]],
    "callback": [3],
}


@pytest.mark.parametrize("name", BAD_VALUES)
def test_a_bad_value_is_refused_by_name(name):
    for value in BAD_VALUES[name]:
        with pytest.raises(ModelError, match=f"'{name}' must be"):
            Options.parse(**{name: value})


def test_numpy_values_become_plain_ones():
    options = Options.parse(convex=np.True_, max_iterations=1e3, seed=np.int64(2), time_limit=np.inf)
    assert options.convex is True
    assert options == Options(convex=True, max_iterations=1000, seed=2)
