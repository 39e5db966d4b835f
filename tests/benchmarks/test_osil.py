import math

import numpy as np
import pytest
import torch

from benchmarks import osil

X, Y = '<variable idx="0"/>', '<variable idx="1"/>'
TWO = '<number value="2"/>'


@pytest.fixture
def read(tmp_path):
    def read(body, variables='<var ub="4"/><var lb="-INF" type="I"/><var type="B"/>', objective="<obj/>"):
        path = tmp_path / "small.osil"
        path.write_text(
            f'<osil xmlns="os.optimizationservices.org"><instanceData><variables>{variables}</variables>'
            f"<objectives>{objective}</objectives>{body}</instanceData></osil>"
        )
        return osil.read(path)

    return read


def nonlinear(*rows):
    trees = "".join(f'<nl idx="{row}">{tree}</nl>' for row, tree in rows)
    return f"<nonlinearExpressions>{trees}</nonlinearExpressions>"


def at(module, *points):
    return module(torch.tensor(points, dtype=torch.float64)).numpy()


def test_variables_and_objective_take_the_formats_defaults(read):
    case = read("", objective='<obj maxOrMin="max" constant="7"><coef idx="1">-.5</coef></obj>')
    assert (case.name, case.sense, case.f, case.g) == ("small", "max", None, None)
    assert case.lb.tolist() == [0, -np.inf, 0]
    assert case.ub.tolist() == [4, np.inf, 1]
    assert case.integer.tolist() == [False, True, True]
    assert case.objective(np.array([1.0, 4.0, 1.0])) == 5


@pytest.mark.parametrize(
    "coefficients",
    [
        "<start><el>0</el><el>3</el><el>4</el></start>"
        "<colIdx><el>0</el><el>1</el><el>2</el><el>1</el></colIdx>"
        "<value><el>5</el><el>5</el><el>5</el><el>-1</el></value>",
        '<start><el mult="2" incr="3">0</el><el>4</el></start><colIdx><el mult="3" incr="1">0</el><el>1</el>'
        '</colIdx><value><el mult="3">5</el><el>-1</el></value>',
        "<start><el>0</el><el>1</el><el>3</el><el>4</el></start>"
        '<rowIdx><el mult="2">0</el><el>1</el><el>0</el>'
        "</rowIdx><value><el>5</el><el>5</el><el>-1</el><el>5</el></value>",
    ],
    ids=["spelled out", "runs", "by column"],
)
def test_every_spelling_of_the_rows(read, coefficients):
    rows = '<constraints><con ub="9" constant="1"/><con lb="2" ub="2"/></constraints>'
    case = read(f"{rows}<linearConstraintCoefficients>{coefficients}</linearConstraintCoefficients>")
    assert case.A.toarray().tolist() == [[5, 5, 5], [0, -1, 0]]
    assert (case.lo.tolist(), case.hi.tolist()) == ([-np.inf, 2], [8, 2])


@pytest.mark.parametrize(
    ("tree", "formula"),
    [
        (f"<minus><square>{X}</square><negate>{Y}</negate></minus>", lambda x, y: x**2 + y),
        (f'<product>{TWO}{X}{Y}<variable idx="0" coef="3"/></product>', lambda x, y: 6 * x * x * y),
        (f"<sum><divide>{TWO}{X}</divide><divide>{X}{Y}</divide></sum>", lambda x, y: 2 / x + x / y),
        (f"<divide><exp>{X}</exp><sqrt>{TWO}</sqrt></divide>", lambda x, y: math.exp(x) / 2**0.5),
        (f"<sum><power>{X}{TWO}</power><power>{TWO}{Y}</power></sum>", lambda x, y: x**2 + 2**y),
        (
            f"<ln><sum>{TWO}<sqrt>{X}</sqrt><ln>{Y}</ln></sum></ln>",
            lambda x, y: math.log(2 + x**0.5 + math.log(y)),
        ),
    ],
)
def test_an_objective_is_one_output_equal_to_its_formula(read, tree, formula):
    values = at(read(nonlinear((-1, tree))).f, [1.5, 3, 0], [0.25, 2, 1])
    np.testing.assert_allclose(values, [[formula(1.5, 3)], [formula(0.25, 2)]])


def test_a_nonlinear_row_is_one_output_with_its_linear_and_quadratic_parts(read):
    case = read(
        '<constraints><con lb="1"/><con ub="3"/><con ub="10"/></constraints><linearConstraintCoefficients>'
        '<start><el mult="4" incr="1">0</el></start><colIdx><el mult="3">2</el></colIdx>'
        '<value><el mult="3" incr="1">4</el></value></linearConstraintCoefficients>'
        '<quadraticCoefficients><qTerm idx="2" idxOne="0" idxTwo="1" coef="2"/></quadraticCoefficients>'
        + nonlinear((0, f"<sqrt>{X}</sqrt>"), (2, f"<square>{Y}</square>"))
    )
    assert case.A.toarray().tolist() == [[0, 0, 5]]
    assert at(case.g, [4, 3, 1]).tolist() == [[1 - (2 + 4), 24 + 9 + 6 - 10]]
    assert case.convex


def test_a_nonlinear_equality_has_two_sides_and_is_not_convex(read):
    case = read('<constraints><con lb="1" ub="1"/></constraints>' + nonlinear((0, f"<square>{X}</square>")))
    assert at(case.g, [3, 0, 0]).tolist() == [[8, -8]]
    assert not case.convex


def test_a_pole_in_one_row_does_not_spoil_another(read):
    trees = nonlinear((0, f"<divide>{TWO}{X}</divide>"), (1, f"<square>{Y}</square>"))
    case = read('<constraints><con ub="0"/><con ub="0"/></constraints>' + trees)
    assert at(case.g, [0, 3, 0]).tolist() == [[np.inf, 9]]


def test_what_is_not_supported_is_named(read):
    with pytest.raises(ValueError, match="<erf>"):
        read(nonlinear((-1, f"<erf>{X}</erf>")))
    with pytest.raises(ValueError, match="type D"):
        read("", variables='<var type="D"/>')
