"""The graphs against the numerical theory, and their gradients against its finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import driftscape as ds
from driftscape import theory


def evaluate(graph, point):
    """The values of ``graph(*rates)``, and the gradient of their sum."""
    rates = [pt.dscalar() for _ in point]
    values = graph(*rates)
    found, *gradient = pytensor.function(rates, [values, *pytensor.grad(values.sum(), rates)], mode="FAST_COMPILE")(
        *point
    )
    return found, np.array(gradient)


def assert_matches(graph, reference, point):
    found, gradient = evaluate(graph, point)
    steps = 1e-5 * np.diag(point)
    slopes = [(reference(*point + step) - reference(*point - step)).sum() / (2 * step.sum()) for step in steps]
    assert found == pytest.approx(reference(*point), rel=1e-8)
    assert gradient == pytest.approx(slopes, rel=1e-6)


@pytest.mark.parametrize("lags", [[0, 1, 30], [[0, 0], [1, 0], [5, -3]], [[0, 0, 0], [2, 1, 1]]])
@pytest.mark.parametrize("point", [(0.3, 0.05), (0.03, 4e-5)])
def test_isotropic_lattices(lags, point):
    axes = np.size(lags[0])
    assert_matches(
        lambda m, m_inf: theory.symbolic.isotropic_covariance(lags, m, m_inf, axes=axes, longest=20),
        lambda m, m_inf: theory.covariance(lags, [m] * axes, m_inf),
        np.array(point),
    )


@pytest.mark.parametrize("point", [(0.08, 0.02, 0.01), (0.4, 0.4, 0.1), (0.01, 0.05, 4e-5)])
def test_an_anisotropic_plane(point):
    lags = [[1, 0], [0, 1], [-5, 3]]
    assert_matches(
        lambda *rates: theory.symbolic.planar_covariance(lags, *rates, longest=26, normalised=True),
        lambda m_x, m_y, m_inf: theory.correlation(lags, [m_x, m_y], m_inf),
        np.array(point),
    )


@pytest.mark.parametrize(
    "graph",
    [
        lambda m_inf: theory.symbolic.isotropic_covariance([1, 0], 0.05, m_inf, axes=2, normalised=True),
        lambda m_inf: theory.symbolic.planar_covariance([1, 0], 0.05, 0.05, m_inf, normalised=True),
    ],
)
def test_the_slope_in_m_inf_and_the_end_of_the_range(graph):
    value, slope = evaluate(graph, [0.01])
    assert value == pytest.approx(0.3418520860, abs=1e-9)
    assert slope == pytest.approx([-9.4790019], abs=1e-6)
    assert np.isnan(evaluate(graph, [1e-9])[0])


def test_an_endless_quadrature_is_refused():
    with pytest.raises(ds.InputError, match="longest"):
        theory.symbolic.planar_covariance([0, 0], 0.1, 0.1, 0.01, longest=np.inf)
