import numpy as np
import pytest
from examples import arrays_of, simulated

import driftscape as ds


@pytest.mark.slow
def test_drift_on_a_bounded_grid_has_the_exact_covariance():
    # The values are the fixed point of the Wright-Fisher covariance recursion.
    neighbours = ds.simulate.grid_neighbours((6, 6))
    p = ds.simulate.wright_fisher(np.full(2000, 0.3), neighbours, deme_size=25, m=0.1, m_inf=0.01, random_seed=1)
    for other, exact in ((0, 0.2142025665), (1, 0.0916136258)):
        products = (p[0] - 0.3) * (p[other] - 0.3) / 0.21
        assert abs(products.mean() - exact) < 4 * products.std() / np.sqrt(2000)


def test_linkage_and_gaps_are_as_asked():
    def neighbour_correlation(**options):
        counts = arrays_of(simulated(1, **options).data)[0].astype(float)
        counts -= counts.mean(axis=0)
        return np.sum(counts[:, 1:] * counts[:, :-1]) / np.sum(counts**2)

    assert abs(neighbour_correlation()) < 0.05
    assert neighbour_correlation(linkage=5) > 0.6
    assert simulated(missing=0.4).data.census.missing_fraction == pytest.approx(0.4, abs=0.02)


def test_impossible_rates_are_refused():
    with pytest.raises(ds.InputError, match="sum to at most 1"):
        ds.simulate.admixture(m=0.9, m_inf=0.2, loci=5)


@pytest.mark.parametrize("model", ["admixture", "lattice", "star", "field"])
def test_a_simulation_prints_in_a_few_lines(model):
    text = repr(getattr(ds.simulate, model)(loci=5, random_seed=1))
    assert text.startswith(f"Simulation of the {model} model") and "random_seed=1" in text
    assert len(text.splitlines()) <= 6
