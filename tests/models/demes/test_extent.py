"""With no options, Nm is right wherever the habitat ends, on a curved line, and in selfers."""

import functools

import arviz as az
import numpy as np
import pytest
from examples import all_figures_show_data, data_of
from scipy import linalg
from slow_demes import lattice_covariance, one_map
from surveys import DESIGNS, block, survey

import driftscape as ds
from driftscape.clock import Clock
from driftscape.models.demes.extent import added_covariance
from driftscape.stats.frequencies import Frequencies, inbreeding_within


def quick(model):
    return model.fit(random_seed=1, quick=True, cores=1, progress=False)


def holds(fit, truth):
    lower, _, upper = fit.interval("Nm")
    return lower < truth < upper


def middle(seed, **options):
    """The middle 5 x 5 demes of 13 x 13, with one diploid from each."""
    return survey(np.random.default_rng(seed), (13, 13), block((5, 5), 4), 1, 2.0, 25, **options).data()


@pytest.mark.slow
def test_the_middle_of_a_wider_habitat_needs_no_option(tmp_path):
    quick(ds.Lattice(data := middle(1))).save(tmp_path / "fit.nc")
    fit = ds.load(tmp_path / "fit.nc")
    assert holds(fit, 2) and "the habitat goes on beyond the outer samples" in fit.answer()[1]
    assert fit.facts()["habitat"]["goes_on"] > 0.9 and not any("--habitat" in text for text in fit.warnings)
    assert ds.Lattice(data, habitat="bounded").estimate().migrants["Nm"][0] > fit.interval("Nm")[1]


@pytest.mark.parametrize(("margin", "goes_on"), [(0, 0), (3, 1)])
def test_edges_are_found(margin, goes_on):
    found = survey(np.random.default_rng(1), (4 + 2 * margin,) * 2, block((4, 4), margin), 4, 1.5, 10)
    model = ds.Lattice(found.data())
    assert model.extent["goes_on"] == pytest.approx(goes_on, abs=0.2)
    assert (model.habitat.margins is not None) == goes_on


@pytest.mark.slow
def test_doubt_about_the_edges_widens_the_interval():
    model = ds.Lattice(one_map((4, 4), loci=15, copies=200).data, effective_loci=15, nugget="none")
    draws = quick(model).idata["posterior"]
    factor, apparent = np.log(draws["habitat_factor"]), np.log(draws["Nm"] / draws["habitat_factor"])
    assert model.extent["error"] > 0.03 and float(factor.std()) == pytest.approx(model.extent["error"], rel=0.1)
    assert abs(np.corrcoef(factor[0], apparent[0])[0, 1]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "words"),
    [
        ("coast", "fit a line better than a plane"),
        ("transect", "plane"),
        ("island", "habitat ends"),
        ("selfer", "Individuals are inbred"),
        ("lone selfers", "Individuals are inbred"),
    ],
)
def test_nm_is_right_and_the_answer_says_what_was_found(design, words):
    found = DESIGNS[design](np.random.default_rng(1))
    fit = quick(ds.Lattice(found.data()))
    assert holds(fit, found.truth["Nm"]) and words in fit.answer()[1] and fit.adequate
    assert len(fit.record["settings"]["shape"]) == found.truth["dimensions"] and all_figures_show_data(fit)


@pytest.mark.slow
def test_star_finds_a_window():
    found = survey(np.random.default_rng(1), (9, 9), block((4, 4), (2, 3)), 5, 3.0, 30, times=(0, 2, 7))
    fit = quick(ds.STAR(found.data()))
    assert fit.record["settings"]["habitat"] == "window" and "goes on beyond" in " ".join(fit.answer())
    assert holds(fit, 3) and ds.star.maps(found.data()).habitat.kind == "bounded"


def test_with_one_rate_on_its_bound_the_others_are_at_their_best():
    model = ds.Lattice(middle(1), habitat="bounded", nugget="free", effective_loci=1e6)
    mode, weight = model.mode(Clock(cores=1))
    target = model.target(weight).given(jacobian=0)
    point = target.encode(mode)
    free, slopes = point - target.lower > 0.01, target.density(point)[1]
    assert not free.all() and (slopes[~free] < 0).all()
    assert slopes[free] @ np.linalg.solve(target.curvature(point)[np.ix_(free, free)], slopes[free]) < 0.01


@functools.cache
def inbred(ploidy, inbreeding):
    """Ten sites of one gene pool with 1 to 6 individuals, some of whose calls are missing."""
    rng, sites = np.random.default_rng(0), np.repeat(np.arange(10), [1, 2, 3, 4, 6] * 2)
    p = np.broadcast_to(rng.uniform(0.1, 0.9, 3000), (len(sites), 3000))
    counts = np.where(rng.random(p.shape) < inbreeding, ploidy * rng.binomial(1, p), rng.binomial(ploidy, p))
    typed = rng.random(p.shape) > 0.1
    return data_of(counts * typed, ploidy * typed, np.column_stack([sites, sites**2])), sites


@pytest.mark.parametrize(("ploidy", "inbreeding"), [(2, 0), (2, 0.8), (2, 1), (4, 0.5)])
def test_without_drift_inbred_samples_vary_by_their_stated_noise(ploidy, inbreeding):
    frequencies = Frequencies(*inbred(ploidy, inbreeding))
    values, noise, _ = frequencies.all_rows()
    ratios = np.nanmean((values[:, 5:] - values[:, :5]) ** 2, axis=0) / np.nanmean(2 * noise[:, :5], axis=0)
    assert frequencies.inbreeding == pytest.approx(inbreeding, abs=0.02)
    assert [*ratios, frequencies.heterozygosity] == pytest.approx(np.ones(6), abs=0.08)


def test_lone_individuals_and_haploids_show_no_inbreeding():
    data, sites = inbred(2, 0.8)
    assert inbreeding_within(data, np.arange(len(sites))) is None and inbreeding_within(*inbred(1, 0)) is None


def test_habitats_of_lone_selfers_compare_on_one_scale():
    data = survey(np.random.default_rng(1), (5, 5), block((5, 5)), 1, 3.0, 10, inbreeding=0.7).data()
    models = [ds.Lattice(data, habitat=kind) for kind in ("bounded", "window")]
    assert [model.frequencies.inbreeding for model in models] == pytest.approx([0.7, 0.7], abs=0.12)
    assert len(ds.lattice.compare(models)) == 2


@pytest.mark.parametrize("land", [None, np.arange(20) > 1])
def test_uneven_diversity_adds_what_the_lyapunov_equation_says(land):
    habitat, demes = ds.Habitat("bounded", (4, 5), land=land), np.arange(2, 20)
    extra = np.random.default_rng(0).normal(0, 0.2, 20)
    precision = np.linalg.inv(lattice_covariance("bounded", (4, 5), 8, 0.5, land=land))
    on_land = np.ones(20) if land is None else land * 1.0
    varying = np.diag(on_land) - np.outer(on_land, on_land) / on_land.sum()
    exact = linalg.solve_continuous_lyapunov(precision, 2 * varying @ np.diag(extra) @ varying)[2:, 2:]
    found = added_covariance(habitat, 1 + extra, habitat.precisions(8, 0.5), demes)
    np.testing.assert_allclose(found, exact, atol=0.02 * np.abs(exact).max())


@pytest.mark.slow
def test_arviz_does_not_favour_the_model_that_counts_more_loci():
    data = one_map((5, 5), 400, habitat="torus", m=0.15, m_inf=0.02, copies=100).data
    counted = {"torus": 100, "bounded": 400}
    fits = {kind: quick(ds.Lattice(data, habitat=kind, effective_loci=loci)).idata for kind, loci in counted.items()}
    assert az.compare(fits).index[0] == "torus"


def test_plotted_correlations_and_their_bars_are_possible():
    from matplotlib.figure import Figure

    from driftscape.models.demes.figures import observed_correlations

    ax = Figure().subplots()
    observed_correlations(ax, {"distance": [1, 2, 3], "observed": [0.9, 0.2, -1.3], "error": [0.2, 0.1, 0.5]})
    bars = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars, [[0.5, 1], [0, 0.4], [-1, 0]], atol=1e-12)
