"""Maximum likelihood and REML for the lattice field, with Fisher's standard errors."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, stats

from driftscape.clock import Clock
from driftscape.errors import InputError, require_choice
from driftscape.geo.habitat import Habitat
from driftscape.inference.climb import climb
from driftscape.inference.target import Target
from driftscape.models.lattice.likelihood import FieldRoute
from driftscape.stats.direct import Direct
from driftscape.stats.frequencies import Rows
from driftscape.stats.kriging import krige


@dataclass(frozen=True)
class Estimate:
    """A fitted field, whose precision matrix is ``theta2 * I + theta1 * Laplacian / 2``.

    Attributes
    ----------
    method
        ``"reml"`` or ``"ml"``.
    theta
        ``theta1`` (one for each axis, if anisotropic), then ``theta2``; in the inverse square of the values' unit.
    covariance
        Of ``theta``: the inverse of the Fisher information. It means little for an estimate on the boundary.
    log_likelihood
        The maximum, in nats, over all fields.
    per_migrant
        ``theta1`` for each migrant a generation, on the arcsine or the standardised scale.
    islands
        Whether ``theta1`` was held at 0.
    coefficients
        The intercept and each covariate's effect in every field, shape (fields, 1 + covariates).
    """

    method: str
    theta: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    per_migrant: float
    islands: bool = False
    coefficients: np.ndarray | None = None

    @property
    def standard_errors(self) -> np.ndarray:
        """Of ``theta``, in its unit."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def on_boundary(self) -> bool:
        """Whether some parameter is zero, as is common on small grids."""
        return bool((self.theta == 0).any()) and not self.islands

    @property
    def migrants(self) -> dict[str, tuple[float, float]]:
        """``Nm`` and ``Nm_inf``, in individuals a generation, each with its standard error. Islands have only Nm."""
        axes = len(self.theta) - 1
        rows = {"Nm": np.r_[np.full(axes, 1 / (axes * self.per_migrant)), 0], "Nm_inf": np.r_[np.zeros(axes), 1 / 16]}
        rows = {"Nm": rows["Nm_inf"]} if self.islands else rows
        return {name: (float(a @ self.theta), float(np.sqrt(a @ self.covariance @ a))) for name, a in rows.items()}

    def __repr__(self) -> str:
        thetas = ", ".join(f"{v:.4g} ± {e:.2g}" for v, e in zip(self.theta, self.standard_errors, strict=True))
        note = "; on the boundary, where standard errors mean little" if self.on_boundary else ""
        return f"{self.method.upper()} estimate: theta = ({thetas}), log-likelihood {self.log_likelihood:.2f}{note}"


class AutocorrelationTest(NamedTuple):
    """Twice the gain in REML from neighbours, and its p-value, which is a little conservative."""

    statistic: float
    p_value: float


class _Allowed(Target):
    """A ``Scoring`` in the parameters that are ``allowed`` to leave zero."""

    def __init__(self, scoring: "Scoring", allowed: np.ndarray) -> None:
        self.whole = np.eye(len(allowed))[allowed]
        self.lower, self.upper = np.zeros(len(self.whole)), np.full(len(self.whole), np.inf)
        self._at = lru_cache(1)(lambda *point: scoring(np.array(point) @ self.whole))

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = self._at(*point)
        return value, self.whole @ gradient

    def curvature(self, point: np.ndarray) -> np.ndarray:
        return self.whole @ self._at(*point)[2] @ self.whole.T


class Scoring:
    """The log-likelihood, gradient and Fisher information in ``theta``."""

    def __init__(self, route: FieldRoute, method: str = "reml", anisotropic: bool = False) -> None:
        require_choice("method", method, ("reml", "ml"))
        self.route, self.method = route, method
        roughness = route.habitat.roughness
        self.slopes = np.vstack([roughness if anisotropic else roughness.sum(axis=0), np.ones(roughness.shape[1])])
        # REML does not see the constant mode, and without it stays finite as theta2 falls to zero.
        self.seen = (roughness.sum(axis=0) > 0) | (method == "ml")

    def variances(self, theta: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.seen, 1 / (theta @ self.slopes), 0)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        route, variances = self.route, self.variances(theta)
        if not np.isfinite(variances).all():
            return -np.inf, np.zeros(len(theta)), np.eye(len(theta))
        changes = -self.slopes * variances**2
        if not isinstance(route.data, Direct):
            seen, loci = slice(self.method == "reml", None), route.data.loci
            total = (variances * route.scales + np.r_[route.data.noise.mean(), route.data.noise])[seen]
            ratio, relative = np.r_[0, route.data.mean_power][seen] / total, (changes * route.scales)[:, seen] / total
            value = -loci * (np.log(2 * np.pi * total) + ratio).sum() / 2
            return value, loci * relative @ (ratio - 1) / 2, loci * relative @ relative.T / 2
        drift = route.drift(variances)
        value, gradient = route.data.score(drift)
        gradient = changes @ route.pull_back(gradient)[0]
        tangents, fisher = np.array([route.drift(change) for change in changes]), np.zeros((len(theta),) * 2)
        for batch in route.data.batches:
            own, precision = tangents[np.ix_(range(len(theta)), batch.units, batch.units)], batch.precision(drift)[0]
            if self.method == "ml":
                basis = linalg.orth(np.ones((len(batch.units), 1)) if batch.design is None else batch.design)
                full = linalg.inv(batch.covariance(drift))
                value += batch.loci * np.linalg.slogdet(basis.T @ full @ basis / (2 * np.pi))[1] / 2
                gradient, precision = gradient - batch.loci * np.tensordot(own, full - precision) / 2, full
            products = own @ precision
            fisher += batch.loci * np.einsum("aij,bji->ab", products, products) / 2
        return value, gradient, fisher

    def maximum(self, neighbours: bool = True) -> tuple[np.ndarray, float, np.ndarray]:
        """The parameters at the maximum, its height, and the information there."""
        allowed = np.r_[np.full(len(self.slopes) - 1, neighbours and self.route.habitat.kind != "island"), True]
        allowed &= self.slopes.any(axis=1)
        scales = 10.0 ** np.arange(-8, 9)
        heights = [
            -self.route.data.by_block(self.route.drift(self.variances(allowed * scale))).sum() for scale in scales
        ]
        target, start = _Allowed(self, allowed), np.full(allowed.sum(), scales[np.nanargmax(heights)])
        enough = 1e-13 * max(1, abs(np.nanmax(heights)))  # near the rounding of the log-likelihood
        theta = climb(target, start, ((0.0, 200, enough),), Clock(cores=1)) @ target.whole
        value, gradient, fisher = self(theta)
        # A climb only nears a bound. A parameter is on it if its own next step would pass it.
        if (bound := allowed & (theta * fisher.diagonal() + gradient < 0)).any():
            theta[bound] = 0
            value, _, fisher = self(theta)
        return theta, float(value), fisher * np.outer(allowed, allowed)

    def estimate(self, weight: float = 1.0, neighbours: bool = True) -> Estimate:
        """The maximum, with each locus counted ``weight`` times in the information."""
        theta, value, fisher = self.maximum(neighbours)
        habitat = self.route.habitat
        islands = not neighbours or habitat.kind == "island"
        return Estimate(self.method, theta, linalg.pinvh(weight * fisher), value, 32 / habitat.degree, islands)

    def autocorrelation(self, weight: float = 1.0) -> AutocorrelationTest:
        """The null lies on the boundary, so half of its likelihood ratios are zero."""
        statistic = max(0.0, 2 * weight * (self.maximum()[1] - self.maximum(neighbours=False)[1]))
        return AutocorrelationTest(statistic, float(stats.chi2.sf(statistic, 1) / 2) if statistic > 1e-9 else 1.0)


def _route(
    fields: ArrayLike, habitat: Habitat, covariates: ArrayLike | None, noise: ArrayLike
) -> tuple[FieldRoute, Rows, np.ndarray | None]:
    values = np.asarray(fields, float)
    if values.shape[-len(habitat.shape) :] != habitat.shape and values.shape[-1:] != (habitat.demes,):
        raise InputError(f"fields has shape {values.shape}; it must end with {habitat.shape} or ({habitat.demes},).")
    variances = np.asarray(noise, float)
    variances = np.broadcast_to(variances, values.shape) if variances.shape != (habitat.demes,) else variances
    values = values.reshape(-1, habitat.demes)
    variances = np.broadcast_to(variances.reshape(-1, habitat.demes), values.shape)
    demes, design = np.flatnonzero(np.isfinite(values).any(axis=0)), None
    if covariates is not None:
        columns = np.asarray(covariates, float)
        if columns.size % habitat.demes or not np.isfinite(columns.reshape(habitat.demes, -1)[demes]).all():
            raise InputError(f"covariates needs a row of numbers for each of the {habitat.demes} demes.")
        design = design_matrix(columns.reshape(habitat.demes, -1)[demes])
    if len(demes) < 3 or np.isinf(values).any() or not (variances[np.isfinite(values)] >= 0).all():
        raise InputError(
            "fields needs finite values at 3 demes or more, and noise must be at least 0 wherever it has one."
        )
    if not np.nanmax(np.nanmax(values, axis=1) - np.nanmin(values, axis=1)) > 0:
        raise InputError("fields does not vary between demes, so there is nothing to estimate.")
    variances = np.where(np.isfinite(values), variances, np.nan)
    rows = Rows(values[:, demes], variances[:, demes], np.zeros(len(values), int), np.ones(len(values)))
    return FieldRoute.of([rows], 1, habitat, demes, list(map(str, demes)), design=design, source="fields"), rows, design


def design_matrix(covariates: np.ndarray) -> np.ndarray:
    """An intercept beside some covariates (demes, covariates), if they can be told apart."""
    design = np.column_stack([np.ones(len(covariates)), covariates])
    standard = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0).clip(1e-300)
    if np.linalg.matrix_rank(standard) < covariates.shape[1] or len(design) < design.shape[1] + 2:
        raise InputError("The covariates are constant, repeat each other, or are too many for the demes. Drop some.")
    return design


def estimate(
    fields: ArrayLike,
    habitat: Habitat,
    *,
    method: str = "reml",
    covariates: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    anisotropic: bool = False,
) -> Estimate:
    """Fit the lattice field to maps of any quantity, each with its own mean (Burr and Kurien 1991).

    Parameters
    ----------
    fields
        One map or several independent ones, shape (..., *habitat.shape) or (..., demes). NaN is unobserved.
    method
        ``"reml"``, or ``"ml"``, which overstates ``theta2`` however many maps there are.
    covariates
        Shape (demes, covariates). Each map has its own coefficients.
    noise
        The known variance of each observation's error, in the square of the values' unit: one number, one for each
        deme, or the shape of ``fields``.
    anisotropic
        Whether each axis has its own ``theta1``. On islands ``theta1`` cannot be told from ``theta2``, and is 0.

    Examples
    --------
    >>> field = [[0.9, 0.8, 0.6, 0.9], [1.0, 0.6, 0.5, 0.6], [0.8, 0.9, 0.7, 0.4]]
    >>> estimate(field, Habitat("torus", (3, 4))).theta.round(2)
    array([14.48,  1.88])
    """
    route, rows, design = _route(fields, habitat, covariates, noise)
    scoring = Scoring(route, method, anisotropic)
    found = scoring.estimate()
    coefficients = rows.values.mean(axis=1, keepdims=True)
    if isinstance(route.data, Direct):
        design = np.ones((len(route.demes), 1)) if design is None else design
        drift, effects = route.drift(scoring.variances(found.theta)), []
        drift += np.abs(drift).max()  # without its constant mode it is singular
        for values, variances, _ in zip(*rows, strict=True):
            at = np.flatnonzero(np.isfinite(values))
            covariance, none = drift[np.ix_(at, at)] + np.diag(variances[at]), np.empty((len(at), 0))
            effects.append(krige(covariance, none, none[0], values[None, at], design[at], design[:0]).coefficients[0])
        coefficients = np.array(effects)
    return replace(found, coefficients=coefficients)


def autocorrelation_test(
    fields: ArrayLike, habitat: Habitat, *, covariates: ArrayLike | None = None, noise: ArrayLike = 0.0
) -> AutocorrelationTest:
    """Test whether the residuals of a regression are alike in neighbouring demes. Arguments are as in ``estimate``.

    Without covariates, this is the test of stepping stones against islands.
    """
    if habitat.kind == "island":
        raise InputError("Islands have no neighbours to be alike. Give a grid or a graph.")
    return Scoring(_route(fields, habitat, covariates, noise)[0]).autocorrelation()
