"""One compiled call a step, for a model with coordinates of its own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from examples import finite_differences
from scipy import stats

from driftscape.inference.step import Step, log_terms


def test_one_step_serves_data_of_any_size():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("spread", 2), observed=pm.Data("seen", np.zeros(3)))
    point = pt.vector("point")
    step = Step([point], sum(log_terms(model, {"spread": pt.exp(point[0])}).values()) + point[0])
    for seen in (np.array([0.3, -1.0]), np.arange(5)):
        density, at = step.given({"seen": seen}), np.array([0.4])
        expected = stats.norm.logpdf(seen, 0, np.exp(0.4)).sum() + stats.halfnorm.logpdf(np.exp(0.4), 0, 2) + 0.4
        assert density(at)[0] == pytest.approx(expected)
        np.testing.assert_allclose(density(at)[1], finite_differences(lambda x, f=density: f(x)[0], at), rtol=1e-6)
