import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import g2apm
from g2apm import ExpressionError, InputError, normal, scenarios, uniform


def value(expression, point):
    return float(expression.substitute(point))


@pytest.mark.parametrize("seed", range(20))
def test_arithmetic_agrees_with_numbers(seed):
    rng = np.random.default_rng(seed)
    u, v, w = uniform(0, 1), normal(0, 1), uniform(2, 3)
    a, b, c, k = rng.normal(size=4)

    def formula(u, v, w):
        return (k * u - v) ** 3 - (2 - w) * (u + k) / 4 + k - -v * np.square(w) + np.float64(2) * u

    assert value(formula(u, v, w), {u: a, v: b, w: c}) == pytest.approx(formula(a, b, c), abs=1e-12)


def test_vectors_take_numpy_arithmetic():
    r, wind = g2apm.multivariate_normal([0, 0, 0], np.eye(3)), uniform(0, 1)
    numbers, matrix = np.array([2.0, -3.0, 5.0]), np.arange(6.0).reshape(2, 3)
    point = {**dict(zip(r, numbers, strict=True)), wind: 0.5}
    formulas = [
        lambda r, w: 2 * r + 1,
        lambda r, w: matrix @ r,
        lambda r, w: r @ matrix.T,
        lambda r, w: [[1, 2, 3] @ r, sum(r), np.sum(r), r @ r, *r[1:]],
        lambda r, w: matrix + w * matrix,
        lambda r, w: (matrix * r).sum(axis=0) - r / 2,
        lambda r, w: np.concatenate([r[::-1], [w]]),
    ]
    for formula in formulas:
        entries = np.asarray(formula(r, wind), dtype=object).ravel()
        found = [value(g2apm.Expression.of(entry), point) for entry in entries]
        assert found == pytest.approx(np.ravel(formula(numbers, 0.5)))
    stored = sparse.csr_array(matrix)
    assert value((stored + wind * stored)[1, 2], point) == 7.5


def test_a_variable_is_itself_after_pickling_and_no_other():
    u, twin = uniform(0, 1), uniform(0, 1)
    copy = pickle.loads(pickle.dumps(u))
    assert not (u - copy).terms
    assert (u - twin).degree == 1
    assert {u: "mine", twin: "other"}[copy] == "mine"


def test_columns_go_by_label():
    table = scenarios(pd.DataFrame({"load": [1.0, 3.0], "wind": [0, 1]}))
    assert table["wind"] == table[1]
    assert list(table[["wind", "load"]]) == [table[1], table[0]]
    with pytest.raises(InputError, match=r"'sun'.*'load', 'wind'"):
        table["sun"]


def test_comparisons_make_constraints():
    u, r = uniform(0, 1), scenarios(np.eye(2))
    assert ((u <= 3).sense, value((u <= 3).expression, {u: 1})) == (">=", 2)
    assert (u == 3).sense == "=="
    assert [value(c.expression, {r[0]: 1, r[1]: 5}) for c in np.array([2, 3]) <= r] == [-1, 2]


@pytest.mark.parametrize(
    ("operation", "words"),
    [
        (lambda u: 1 / u, "Division"),
        (lambda u: u / 0, "Division"),
        (lambda u: u**0.5, "power"),
        (lambda u: u**-1, "power"),
        (lambda u: 2**u, "exponent"),
        (abs, "absolute"),
        (np.exp, "numpy.exp"),
        (math.exp, "as a number"),
        (lambda u: u > 0, "strict"),
        (lambda u: 0 <= u <= 1, "two constraints"),
        (lambda u: 0 <= u * np.ones(2) <= 1, "two constraints"),
    ],
)
def test_what_is_no_polynomial_is_refused(operation, words):
    with pytest.raises(ExpressionError, match=words):
        operation(uniform(0, 1))


def test_sizes_are_limited_and_shapes_checked():
    with pytest.raises(g2apm.SizeError, match="degree"):
        uniform(0, 1) ** 10**9
    with pytest.raises(InputError, match="shapes"):
        scenarios(np.eye(2)) + np.ones(3)
    with pytest.raises(InputError, match="shapes"):
        np.ones(3) @ scenarios(np.eye(2))
