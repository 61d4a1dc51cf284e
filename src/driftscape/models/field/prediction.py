"""The posterior draws of a saved fit as surfaces: their values at new places, and their correlations."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from driftscape.data.places import Places
from driftscape.kernels.beta import transform
from driftscape.kernels.correlation import SurfaceValues
from driftscape.models.field.problem import BY_GROUP, CellLayout, Mixture, standardised, visits_apart
from driftscape.theory.beta import cross_matern, hermite_terms

if TYPE_CHECKING:
    from driftscape.results.fit import Fit


SUMMARIES = ("mean", "sd", "lower", "upper", "exceedance")
_MOST_VALUES = 12_000_000  # held at once
_SAME_PLACE = 1e-7
_SCORES = np.linspace(-8, 8, 321)
_STEEP = 0.5  # with shapes that sum to less, the quantile is too near a step to interpolate


def _transformed(values: ArrayLike, alpha: ArrayLike, beta: ArrayLike, to_logit: bool) -> np.ndarray:
    arrays = np.broadcast_arrays(values, alpha, beta)
    return transform(*(np.array(array, float).ravel() for array in arrays), to_logit)[0].reshape(arrays[0].shape)


def logits(latent: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """The logit of the Beta quantile at each normal score."""
    return _transformed(latent, alpha, beta, True)


def scores(logit: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> np.ndarray:
    """The normal score of each frequency, which is given as a logit."""
    return _transformed(logit, alpha, beta, False)


def evenly(available: int, wanted: int) -> np.ndarray:
    """So many indices of draws, evenly spread; repeated if there are fewer draws."""
    return np.arange(wanted) * available // wanted


def overlaps(values: SurfaceValues, groups: np.ndarray, distances: float | np.ndarray = 0.0) -> np.ndarray:
    """The cross-Matern between each pair of loci, after the axes of ``distances``."""
    ranges, nu = values.range, values.smoothness
    by_group = cross_matern(np.asarray(distances)[..., None, None], ranges[:, None], ranges, nu[:, None], nu)
    return by_group[..., groups[:, None], groups]


class Surfaces:
    """So many ``draws`` from the posterior of a fit."""

    def __init__(self, fit: "Fit", draws: int) -> None:
        cells, posterior, settings = fit.idata["cells"], fit.idata["posterior"], fit.record["settings"]
        assert fit.places is not None
        self.places, self.correlated = fit.places, settings["correlated"]
        self.at_sites = cells["covariates"].to_numpy() if "covariates" in cells else np.empty((len(fit.samples), 0))
        self.spreads = cells["spreads"].to_numpy() if "spreads" in cells else self.at_sites.std(axis=0)
        loci, sites, groups = (cells[f"{name}_index"].to_numpy() for name in ("locus", "site", "group"))
        distances = visits_apart(self.places.distances())
        self.layout = CellLayout(loci, sites, groups, distances, self._standardised(self.at_sites))
        chosen = evenly(posterior.sizes["chain"] * posterior.sizes["draw"], draws)
        flat = {
            name: array.to_numpy().reshape(-1, int(np.prod(array.shape[2:])))[chosen]
            for name, array in posterior.data_vars.items()
        }
        self.logits = flat["logit_frequency"].reshape(draws, *self.layout.loci.shape)
        self.values = []
        for k in range(draws):
            by_group = [
                flat[name][k] if name in flat else np.full(groups.max() + 1, float(settings[name])) for name in BY_GROUP
            ]
            coefficient = flat["coefficient"][k] if "coefficient" in flat else np.empty(0)
            coefficient = coefficient.reshape(len(groups), -1) * self.spreads
            values = SurfaceValues._make([*by_group, np.ones((1, 1)), special.logit(flat["mean"][k]), coefficient])
            if self.correlated:
                upper = np.zeros((len(groups),) * 2)
                upper[np.triu_indices(len(groups), 1)] = flat["correlation"][k]
                values = values._replace(omega=(upper + upper.T) / overlaps(values, groups) + np.eye(len(groups)))
            self.values.append(values)

    def _standardised(self, covariates: np.ndarray) -> np.ndarray:
        return standardised(covariates, self.at_sites, self.spreads)

    def _mixture(self, distances: np.ndarray, columns: bool = False) -> Mixture:
        """Between new places, once for each correlated locus, and the fitted cells; or themselves, as ``columns``."""
        layout = self.layout
        copies = len(layout.groups) if self.correlated else 1
        loci = np.arange(copies).repeat(len(distances))
        if columns:
            return Mixture(np.tile(distances, (copies, copies)), loci, loci, layout.groups)
        return Mixture(np.tile(distances[:, layout.sites], (copies, 1)), loci, layout.loci[0], layout.groups)

    def _conditioned(
        self, points: np.ndarray, covariates: np.ndarray
    ) -> Iterator[tuple[SurfaceValues, np.ndarray, np.ndarray]]:
        """For each draw, the mean latent field at some points; and A, where its covariance is less by ``A' A``."""
        layout, distances = self.layout, self.places.distances_from(points)
        # A site whose coordinates were rounded is still that site, with its own nugget.
        there = distances < _SAME_PLACE * layout.distances.max()
        same = there.any(axis=1)
        # Of several visits to it, that with the nearest time and covariates.
        unlike = np.abs(self._standardised(covariates[same])[:, None] - layout.covariates).sum(axis=2)
        distances[same] = layout.distances[np.where(there[same], unlike, np.inf).argmin(axis=1)]
        mixture = self._mixture(distances)
        for values, logits in zip(self.values, self.logits, strict=True):
            factor, latent = layout.factor(values), scores(logits, *layout.cell_shapes(values))
            made, reach = (
                linalg.solve_triangular(factor, matrix.T, lower=True, overwrite_b=True, check_finite=False)
                for matrix in (latent, mixture.matrix(values))
            )
            yield values, made.T @ reach, reach

    def joint_draws(self, points: np.ndarray, covariates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Frequencies of shape (draws, loci, points)."""
        among, out = self._mixture(Places(points, self.places.geographic).distances(), columns=True), []
        for values, mean, reach in self._conditioned(points, covariates):
            sizes, axes = np.linalg.eigh(among.matrix(values) - reach.T @ reach)
            latent = mean + rng.normal(size=mean.shape) * np.sqrt(sizes.clip(0)) @ axes.T
            shapes = self.layout.shapes(values, self._standardised(covariates))
            out.append(special.expit(logits(latent.reshape(-1, len(points)), *shapes)))
        return np.array(out)

    def summaries(self, points: np.ndarray, covariates: np.ndarray, threshold: float) -> np.ndarray:
        """Each of ``SUMMARIES`` of the frequency, shape (summaries, loci, points)."""
        cost = len(self.layout.groups) * max(len(self.values), self.layout.sites.size * self.correlated)
        parts = np.array_split(
            np.arange(len(points)), 1 + len(points) * max(cost, self.layout.sites.size) // _MOST_VALUES
        )
        return np.concatenate([self._summaries(points[part], covariates[part], threshold) for part in parts], axis=-1)

    def _summaries(self, points: np.ndarray, covariates: np.ndarray, threshold: float) -> np.ndarray:
        count, shape = len(self.values), (len(self.layout.groups), len(points))
        standard = self._standardised(covariates)
        standard = standard if np.ptp(standard, axis=0).any() else standard[:1]
        # All places share a draw's normal deviate, and those are stratified, so that maps have no speckle.
        deviates = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
        frequencies, exceedance = np.empty((count, *shape), np.float32), np.zeros(shape)
        for k, (values, mean, reach) in enumerate(self._conditioned(points, covariates)):
            sd = np.sqrt((1 - np.einsum("ij,ij->j", reach, reach)).clip(1e-12)).reshape(-1, len(points))
            mean, (alpha, beta) = mean.reshape(shape), self.layout.shapes(values, standard)
            exceedance += special.ndtr((mean - scores(special.logit(threshold), alpha, beta)) / sd) / count
            frequencies[k] = special.expit(_logits(mean + deviates[k] * sd, alpha, beta))
        middle = frequencies.mean(axis=0, dtype=float), frequencies.std(axis=0, dtype=float)
        return np.array([*middle, *np.quantile(frequencies, [0.05, 0.95], axis=0, method="hazen"), exceedance])

    def correlations(self, distances: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The latent correlation of pairs of loci, and that of their frequencies; shape (2, draws, pairs, distances).

        Distance zero includes the nugget. Covariates are at their means.
        """
        groups, out = self.layout.groups, []
        for values in self.values:
            one, other = values.nugget[groups[first]], values.nugget[groups[second]]
            latent = overlaps(values, np.arange(len(values.F)), distances)[:, groups[first], groups[second]]
            latent = latent * np.sqrt((1 - one) * (1 - other)) + (distances == 0)[:, None] * np.sqrt(one * other)
            latent = (latent * (values.omega[first, second] if self.correlated else 1)).T
            terms = hermite_terms(*self.layout.shapes(values, np.zeros((1, self.at_sites.shape[1]))))
            powers = latent[..., None] ** np.arange(1, terms.shape[-1] + 1)
            out.append([latent, (terms[first] * terms[second] * powers).sum(axis=-1)])
        return np.swapaxes(out, 0, 1)


def _logits(latent: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """``logits``, by interpolation where a locus has the same shapes at many places."""
    if alpha.shape[1] > 1 or latent.shape[1] < len(_SCORES) or (alpha + beta).min() < _STEEP:
        return logits(latent, alpha, beta)
    table = logits(_SCORES, alpha, beta)
    steps = ((latent - _SCORES[0]) / (_SCORES[1] - _SCORES[0])).clip(0, len(_SCORES) - 1.001)
    below = steps.astype(int)
    return np.take_along_axis(table, below, 1) + (steps - below) * np.take_along_axis(np.diff(table), below, 1)
