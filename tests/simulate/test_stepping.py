import json

import numpy as np
import pytest
from click.testing import CliRunner
from examples import arrays_of
from scipy import stats

import driftscape as ds
from driftscape.cli.simulate import simulate
from driftscape.simulate import grid_neighbours, lattice, star, wright_fisher
from driftscape.theory import spacetime

RATES = {"deme_size": 25, "m": 0.2, "m_inf": 0.1}


def standardised(simulation):
    pool = simulation.pool.reshape(-1, *[1] * (simulation.frequencies.ndim - 1))
    return (simulation.frequencies - pool) / np.sqrt(pool * (1 - pool))


def assert_mean(by_locus, exact):
    assert np.abs((by_locus.mean(axis=0) - exact) / stats.sem(by_locus)).max() < 4


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        ("bounded", [[0.75, 0, 0.25], [0.75, 0.25, 0], [0, 0.75, 0.25]]),
        ("torus", [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        ("open", [[0, 0, 0.25], [0.75, 0, 0], [0, 0.75, 0]]),
    ],
)
def test_edges(edges, expected):
    assert grid_neighbours((3,), edges, {(-1,): 0.3, (2,): 0.1}).toarray() == pytest.approx(np.array(expected))


def test_cells_are_in_c_order_and_a_blocked_diagonal_stays_at_home():
    assert grid_neighbours((2, 3), stencil={(1, 1): 1}).toarray().argmax(axis=1).tolist() == [4, 5, 2, 3, 4, 5]


def test_open_edges_and_unequal_demes_have_the_exact_covariance():
    neighbours, rates = grid_neighbours((4,), "open", {(-1,): 3, (1,): 1}), {**RATES, "deme_size": [10, 40, 12.5, 80]}
    deviations = (wright_fisher(np.full(6000, 0.3), neighbours, random_seed=1, **rates).T - 0.3) / np.sqrt(0.21)
    assert_mean(deviations, 0)
    assert_mean(deviations[:, :, None] * deviations[:, None], ds.theory.exact_covariance(neighbours, **rates))


def test_a_run_can_be_continued_from_its_last_two_generations():
    def run(rng, **options):
        return wright_fisher(np.full(5, 0.4), grid_neighbours((3,)), dormancy=0.3, random_seed=rng, **RATES, **options)

    rng = np.random.default_rng(2)
    continued = run(rng, start=run(rng, generations=4, times=[0, 1]), generations=3)
    assert (continued == run(2, generations=8)).all()


@pytest.mark.parametrize("habitat", ["bounded", "torus", "island", "window"])
def test_each_habitat_has_its_exact_covariance(habitat):
    m = 0.3 if habitat == "island" else [0.25, 0.05]
    found = standardised(lattice(shape=(3, 2), habitat=habitat, loci=3000, random_seed=3, **{**RATES, "m": m}))
    if habitat == "window":
        exact = ds.theory.covariance(np.argwhere(np.ones((3, 2))), m, 0.1) / (49 + ds.theory.variance(m, 0.1))
    else:
        neighbours = grid_neighbours((3, 2), habitat, None if habitat == "island" else spacetime.nearest_neighbours(m))
        exact = ds.theory.exact_covariance(neighbours, **{**RATES, "m": 0.3})[0]
    assert_mean(found[:, :1, 0] * found.reshape(-1, 6), exact)


def test_flow_and_dormancy_have_the_exact_covariance_in_time():
    simulation = star(
        shape=(6,), habitat="torus", times=(5, 6, 8), flow=0.8, dormancy=0.3, loci=4000, random_seed=4, **RATES
    )
    assert simulation.truth["flow"] == pytest.approx([0.16])
    found, theory = standardised(simulation), {"m_inf": 0.1, "dormancy": 0.3, "shape": [6]}
    theory["stencil"] = {(-1,): 0.18, (1,): 0.02}
    exact = spacetime.fst(25, **theory) * spacetime.correlation(range(6), [[0], [1], [3]], **theory)
    assert_mean(found * found[:, :1, :1], exact)


@pytest.mark.parametrize(
    ("make", "shape", "columns", "rows"),
    [(lattice, (4, 3, 2), ["x", "y", "z"], 18), (star, (4, 2), ["time", "x", "y"], 18)],
)
def test_samples_are_drawn_from_their_own_cells(make, shape, columns, rows):
    dates = {"times": (0, 1, 2)} if make is star else {}
    simulation = make(shape=shape, copies=(10**6, 10**6 + 2), missing=0.25, loci=30, random_seed=5, **RATES, **dates)
    counts, sizes = arrays_of(simulation.data)[:2]
    cells = simulation.data.samples[columns].to_numpy(int)
    assert len(cells) == rows and np.unique(sizes).tolist() == [10**6, 10**6 + 1, 10**6 + 2]
    assert counts / sizes == pytest.approx(simulation.frequencies[:, *cells.T].T, abs=0.003)
    assert (simulation.truth["Nm"], simulation.truth["Nm_inf"]) == pytest.approx((5, 2.5))


@pytest.mark.parametrize(
    ("arguments", "flow"),
    [("lattice --shape 5 --copies 4,30", [0]), ("star --shape 3x3 --flow 1,-0.5 --m 0.2,0.1", [0.2, -0.05])],
)
def test_the_command_line_writes_what_can_be_read_back(tmp_path, arguments, flow):
    for _ in range(2):  # the same simulation may replace itself
        result = CliRunner().invoke(simulate, [*arguments.split(), "--loci", "20", "--out", str(tmp_path)])
        assert result.exit_code == 0, result.output
    truth, samples = json.loads((tmp_path / "truth.json").read_text()), ds.read(tmp_path / "counts.csv").samples
    assert truth["flow"] == pytest.approx(flow)
    assert len(samples) == np.prod(truth["shape"]) * len(truth.get("times", [0]))
    assert samples.y.max() == (2 if "time" in samples else 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lattice(habitat="open"), "habitat must be one of"),
        (lambda: lattice(shape=(1, 1)), "2 demes or more"),
        (lambda: lattice(m=[0.1, 0.1, 0.1]), "one for each axis"),
        (lambda: lattice(m_inf=0), "m_inf above 0"),
        (lambda: lattice(copies=(30, 10)), "low and high"),
        (lambda: lattice(missing=0.999), "leaves 2 or more"),
        (lambda: lattice(deme_size=10.3), "whole or half"),
        (lambda: lattice(shape=(10**6, 10**6)), "samples is past the limit"),
        (lambda: lattice(m_inf=1e-9), "generations is past the limit"),
        (lambda: lattice(m_inf=1e-6, habitat="window"), "margin"),
        (lambda: star(shape=(2, 2, 2)), "1 to 2 axes"),
        (lambda: star(times=(0, 2, 1)), "rising"),
        (lambda: star(flow=2), "from -1 to 1"),
        (lambda: star(dormancy=0.95), "sum to at most 1"),
        (lambda: star(m=0.1, stencil={(1, 0): 0.1}), "leave out m"),
        (lambda: star(habitat="island", flow=0.5), "no directions"),
        (lambda: wright_fisher(np.full(2, 0.5), np.ones((2, 2)), **RATES), "at most one"),
        (lambda: wright_fisher(np.full(2, 0.5), np.eye(3), start=np.ones((2, 3)), **RATES), r"\(demes, loci\)"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ds.InputError, match=message):
        call()
