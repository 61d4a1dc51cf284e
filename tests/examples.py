"""Small data sets for tests, and slow, independent versions of the package's numerics."""

import functools

import numpy as np
from scipy import stats

import driftscape as ds
from driftscape.report.style import off_screen

COUNTS = np.array([[2, 5, 9, 1, 0, 7], [3, 4, 6, 0, 2, 8], [10, 2, 3, 4, 9, 5], [14, 1, 4, 9, 11, 3]])
SIZES = np.array([10, 8, 12, 20])
SITES = np.array([[0, 0], [1, 0], [0, 2], [3, 1.0]])


def data_of(counts, sizes, coordinates=None, **options):
    counts = np.asarray(counts)
    if counts.ndim == 2:
        sizes = np.broadcast_to(sizes, counts.shape)
    if coordinates is not None:
        options = {"coordinates": coordinates, "planar": True, **options}
    return ds.AlleleCounts.from_arrays(counts, sizes, **options)


def four_samples(**options):
    return data_of(COUNTS, SIZES[:, None], SITES, **options)


@functools.cache
def simulated(clusters=2, side=4, loci=1000, seed=1, **options):
    return ds.simulate.admixture(clusters=clusters, side=side, loci=loci, m_inf=0.06, random_seed=seed, **options)


def arrays_of(data):
    """Counts and sizes (samples, loci) and coordinates of biallelic data."""
    chunks = list(data.chunks())
    counts = np.vstack([chunk.counts[::2] for chunk in chunks]).T.astype(int)
    return counts, np.vstack([chunk.sizes for chunk in chunks]).T.astype(int), data.places.coordinates.copy()


def contrasts(n):
    return np.linalg.qr(np.eye(n) - 1 / n)[0][:, :-1]


def wishart_log_density(covariance, observed, loci):
    basis = contrasts(len(observed))
    return stats.wishart(loci, basis.T @ covariance @ basis).logpdf(loci * basis.T @ observed @ basis)


def slow_score(covariance, observed):
    basis = contrasts(len(observed))
    scale = basis.T @ covariance @ basis
    return -(np.linalg.slogdet(scale)[1] + np.trace(np.linalg.solve(scale, basis.T @ observed @ basis))) / 2


def finite_differences(function, point, step=1e-6):
    """Central differences; the first axis of the result runs over the entries of the point."""
    steps = step * np.eye(len(point))
    return np.array([(function(point + each) - function(point - each)) / (2 * step) for each in steps])


def ancestry_error(fit, truth):
    from driftscape.inference.target import matching

    w = fit.ancestry()["mean"].to_numpy().reshape(truth.shape).T
    return np.sqrt(np.mean((w[matching(w[None], truth.T)[0]] - truth.T) ** 2))


def quick_fit(data, clusters=2, **options):
    return ds.Admixture(data, clusters, **options).fit(random_seed=1, quick=True, progress=False)


def all_figures_show_data(fit):
    """Whether every figure of a report has at least one point, line or cell with finite coordinates."""

    def shows_data(ax):
        drawn = [line.get_xydata() for line in ax.lines if line.get_transform() is not ax.transAxes]
        drawn += [path.vertices for collection in ax.collections for path in collection.get_paths()[:1]]
        drawn += [patch.get_path().vertices for patch in ax.patches]
        return bool(ax.images) or any(np.isfinite(np.asarray(points, float)).any() for points in drawn)

    with off_screen():
        return all(shows_data(np.ravel(figure.draw())[0]) for figure in fit.figures())
