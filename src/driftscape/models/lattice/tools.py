"""Tools for any Gaussian field: its estimates without priors, how far two differ, and how normal its values are.

In the tests of normality, ``fields`` has shape (replicates, demes): independent loci, say, on the scale being tested.
They say nothing about the form of the covariance. Each ``p_value`` is simulated from white noise of the same shape,
and so is at least ``1 / (simulations + 1)``, or twice that where both tails count.
"""

import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, optimize, special, stats

from driftscape.clock import Clock
from driftscape.data.chunk import as_numbers
from driftscape.errors import InputError, require_choice
from driftscape.geo.habitat import Habitat
from driftscape.inference.climb import climb
from driftscape.inference.target import Target
from driftscape.models.lattice.likelihood import FieldRoute
from driftscape.stats.direct import Direct
from driftscape.stats.frequencies import Rows
from driftscape.stats.kriging import krige
from driftscape.words import listing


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


_TOLERANCE = 1e-10
_NODES, _WEIGHTS = special.roots_legendre(16)
_RADIANS_A_PANEL = 8.0  # 16 nodes integrate so much turning to near the rounding error

_LARGEST_POWER = 20.0  # far beyond any that is of use, and short of overflow

MAX_SIMULATIONS = 100_000
MAX_OPERATIONS = 5e12
"""Multiplications in all the simulations together: some minutes of computing."""

_TAILS = {"mardia_skewness": "upper", "mardia_kurtosis": "both", "mahalanobis_ks": "upper", "malkovich_afifi": "lower"}
_DEME_TAILS = {"shapiro_wilk": "lower", "skewness": "both", "kurtosis": "both", "dagostino_d": "both"}
_BLOCK = 256


class Divergence(NamedTuple):
    """Three measures of the difference between fields a and b.

    ``total_variation``, from 0 to 1, is the most by which they differ on the probability of any event.
    ``kullback_leibler`` is KL(a || b), in nats. ``bhattacharyya`` is the coefficient, which is 1 for equal fields.
    """

    total_variation: float
    kullback_leibler: float
    bhattacharyya: float


def total_variation(precisions_a: ArrayLike, precisions_b: ArrayLike) -> Divergence:
    """Compare two Gaussian fields that share a mean and eigenvectors, as a torus and an island model do.

    The arguments are the eigenvalues of their precision matrices, as from ``Habitat.precisions``: shape (modes,),
    in the same order and unit. The total variation is accurate to about 1e-9.

    Examples
    --------
    >>> round(total_variation([1.0], [4.0]).total_variation, 4)
    0.3227
    """
    a, b = as_numbers(precisions_a, "precisions_a"), as_numbers(precisions_b, "precisions_b")
    if a.shape != b.shape or not a.size:
        raise InputError(f"The two fields need one precision for each mode they share; got {a.shape} and {b.shape}.")
    if not all((np.isfinite(one) & (one > 0)).all() for one in (a, b)):
        raise InputError(
            "Precisions must be finite and above 0. Where theta2 is 0, leave the constant mode out of both."
        )
    logs, repeats = np.unique(np.log(b) - np.log(a), return_counts=True)
    affinity = float(np.exp(-repeats @ (np.logaddexp(logs / 2, -logs / 2) - np.log(2)) / 2))
    overlap = affinity * _overlap(logs, repeats, affinity) if affinity > _TOLERANCE else 0.0
    distance = max(0.0, 1 - overlap) if logs.any() else 0.0
    return Divergence(float(distance), float(repeats @ (np.expm1(logs) - logs) / 2), affinity)


def _overlap(logs: np.ndarray, repeats: np.ndarray, affinity: float) -> float:
    """The integral of the lesser of the two densities, over the Bhattacharyya coefficient.

    It is the integral over t > 0 of ``Re M(t) / (pi (t^2 + 1/4))``, with M the characteristic function of the log
    likelihood ratio under the fields' geometric mean. This equals the difference of two of Imhof's (1961)
    integrals, but has no pole and falls off faster by a factor t.
    """
    slopes = 2 * np.tanh(logs / 2)

    def log_modulus(t: np.ndarray) -> np.ndarray:
        return -np.log1p(np.outer(t, slopes) ** 2) @ repeats / 4

    def frequency(t: np.ndarray) -> np.ndarray:
        return np.abs((logs - slopes / (1 + np.outer(t, slopes) ** 2)) @ repeats / 2)

    total, low, high = 0.0, 0.0, 1 / 16
    while True:
        turning = frequency(np.linspace(low, high, 5))
        edges = np.linspace(low, high, 2 + int(turning.max() * (high - low) / _RADIANS_A_PANEL))
        half = (edges[1] - edges[0]) / 2
        for starts in np.array_split(edges[:-1], 1 + len(edges) * len(logs) // 100_000):
            t = (starts[:, None] + half * (1 + _NODES)).ravel()
            phase = (np.outer(t, logs) - np.arctan(np.outer(t, slopes))) @ repeats / 2
            integrand = np.exp(log_modulus(t)) * np.cos(phase) / (np.pi * (t**2 + 0.25))
            total += half * np.sum(integrand.reshape(-1, len(_NODES)) @ _WEIGHTS)
        # What is left is bounded by the envelope's integral or, once it oscillates, by one half wave.
        envelope = affinity * np.exp(log_modulus(np.array([high]))).item() / (np.pi * high**2)
        if envelope * high / max(1.0, high * turning[-1] / 2) < _TOLERANCE:
            return total
        low, high = high, 2 * high


class BoxCox(NamedTuple):
    """The best power for each deme, sought from -20 to 20, and the likelihood-ratio test of the null power.

    ``log_likelihood`` is the maximum, less a constant. ``statistic`` is chi-squared with a degree of freedom a deme.
    """

    powers: tuple[float, ...]
    log_likelihood: float
    statistic: float
    p_value: float


def box_cox(frequencies: ArrayLike, *, odds: bool = False, null: float = 1.0, copies: int | None = None) -> BoxCox:
    """Find the Box-Cox powers that make one deme's frequencies, or a pair's jointly, most nearly normal.

    Parameters
    ----------
    frequencies
        Independent replicates, shape (replicates,) or (replicates, 2).
    odds
        Transform ``p / (1 - p)`` instead of ``p``.
    null
        The power tested. At 1 the question is whether any transform is needed; at 0, with ``odds``, whether the
        logit will do.
    copies
        Gene copies behind a frequency. With it, 0 and 1 are moved inwards by half a copy.
    """
    given = as_numbers(frequencies, "frequencies")
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or given.shape[1] not in (1, 2) or len(given) < 2 * given.shape[1] + 3:
        raise InputError(
            f"frequencies must be 5 or more replicates of a deme, or 7 of a pair; got shape {given.shape}."
        )
    if not (abs(null) <= _LARGEST_POWER and (copies is None or copies >= 2)):
        raise InputError(
            f"null must lie within {_LARGEST_POWER:g} of 0 and copies be at least 2; got {null}, {copies}."
        )
    if copies:
        given = np.select([given == 0, given == 1], [0.5 / copies, 1 - 0.5 / copies], given)
    if not ((given > 0) & (given < 1 if odds else given <= 1)).all():
        raise InputError(
            "frequencies must lie between 0 and 1, with none missing. To move 0 and 1 inwards, give copies."
        )
    logs = special.logit(given) if odds else np.log(given)
    centred = logs - logs.mean(axis=0)
    if np.linalg.matrix_rank(logs - logs[0]) < logs.shape[1]:
        raise InputError("A deme's frequency does not vary, or the two demes are copies: choose others.")

    def cost(powers: np.ndarray) -> float:
        # Dividing by the geometric mean makes the Jacobian constant, and keeps large powers finite.
        transformed = centred * special.exprel(powers * centred)
        return 0.5 * np.linalg.slogdet(np.atleast_2d(np.cov(transformed.T, ddof=0)))[1]

    start = np.full(logs.shape[1], float(null))
    simplex = start + np.tri(len(start) + 1, len(start), -1) / 2
    options = {"xatol": 1e-7, "fatol": 1e-12, "maxiter": 2000, "initial_simplex": simplex}
    bounds = [(-_LARGEST_POWER, _LARGEST_POWER)] * len(start)
    best = optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)
    statistic = float(2 * len(logs) * (cost(start) - best.fun))
    likelihood = float(-len(logs) * best.fun - logs.sum())
    return BoxCox(tuple(best.x.tolist()), likelihood, statistic, float(stats.chi2.sf(statistic, len(start))))


def normality_tests(
    fields: ArrayLike, *, simulations: int = 200, random_seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Test the joint normality of ``fields``, shape (replicates, demes), with at least two more replicates than demes.

    Returns
    -------
    pandas.DataFrame
        Columns ``test``, ``statistic``, ``p_value`` and ``p_textbook``. The rows are Mardia's (1970) skewness and
        kurtosis, the Kolmogorov-Smirnov distance of the squared Mahalanobis distances from chi-squared, and
        Malkovich and Afifi's (1973) W along the most outlying replicate. Judge by ``p_value``: on normal data the
        textbook KS test almost never rejects, and the ordinary table of W, with many demes, almost always does.
    """
    white = _whitened(_jointly_testable(fields))
    replicates, demes = white.shape
    _require_simulations(simulations, replicates * demes * (4 * demes + min(replicates, demes**2)))
    rng = np.random.default_rng(random_seed)
    observed = _statistics(white)
    null = np.array([_statistics(_whitened(rng.standard_normal(white.shape))) for _ in range(simulations)])

    mean = demes * (demes + 2) * (replicates - 1) / (replicates + 1)
    variance = 8 * demes * (demes + 2) * (replicates - 3) * (replicates - demes - 1) * (replicates - demes + 1)
    spread = np.sqrt(variance / ((replicates + 1) ** 2 * (replicates + 3) * (replicates + 5)))
    textbook = [
        stats.chi2.sf(replicates * observed[0] / 6, demes * (demes + 1) * (demes + 2) / 6),
        2 * stats.norm.sf(abs(observed[1] - mean) / spread) if spread else 1.0,
        stats.kstwo.sf(observed[2], replicates),
        _shapiro(_outlying_direction(white))[1],
    ]
    simulated = [_p_value(*parts) for parts in zip(observed, null.T, _TAILS.values(), strict=True)]
    return pd.DataFrame({"test": list(_TAILS), "statistic": observed, "p_value": simulated, "p_textbook": textbook})


def mahalanobis_quantiles(fields: ArrayLike, *, reference: str = "beta") -> tuple[np.ndarray, np.ndarray]:
    """Expected and observed squared Mahalanobis distances of the replicates, both rising, for a Q-Q plot.

    ``fields`` has shape (replicates, demes), and each result (replicates,). The expected distances follow the exact
    scaled ``"beta"`` distribution, or its limit ``"chi2"`` for many replicates.
    """
    require_choice("reference", reference, ("beta", "chi2"))
    white = _whitened(_jointly_testable(fields))
    replicates, demes = white.shape
    exact = stats.beta(demes / 2, (replicates - demes - 1) / 2, scale=(replicates - 1) ** 2 / replicates)
    law = exact if reference == "beta" else stats.chi2(demes)
    return law.ppf((np.arange(replicates) + 0.5) / replicates), _distances(white)


def deme_tests(
    fields: ArrayLike, *, simulations: int = 2000, random_seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Test the normality of each deme on its own. ``fields`` has shape (replicates, demes), with 8 or more rows.

    Returns
    -------
    pandas.DataFrame
        A row a deme, with ``shapiro_wilk`` (W), ``skewness``, ``kurtosis`` (3 if normal) and ``dagostino_d``
        (D'Agostino 1971; near 0.282 if normal). Each has a simulated ``p_<name>`` and a ``p_textbook_<name>``.
        They are not corrected for the number of demes.
    """
    values = _checked(fields, fewest=8)
    _require_simulations(simulations, 1000 * len(values))
    rng = np.random.default_rng(random_seed)
    batches = np.diff([*range(0, simulations, _BLOCK), simulations])
    null = np.hstack([_deme_statistics(rng.standard_normal((len(values), size))) for size in batches])
    observed = _deme_statistics(values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*kurtosistest.*")  # rough below 20 replicates, hence the simulation
        textbook = [_shapiro(values)[1], stats.skewtest(values).pvalue, stats.kurtosistest(values).pvalue]
    textbook.append(2 * stats.norm.sf(np.sqrt(len(values)) * np.abs(observed[3] - 0.28209479) / 0.02998598))
    columns: dict[str, np.ndarray] = {}
    for (name, tail), found, expected, usual in zip(_DEME_TAILS.items(), observed, null, textbook, strict=True):
        columns |= {name: found, f"p_{name}": _p_value(found, expected, tail), f"p_textbook_{name}": usual}
    return pd.DataFrame(columns).rename_axis("deme")


def deme_quantiles(fields: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles, shape (replicates,), and sorted standard scores, shape (replicates, demes), for Q-Q plots."""
    values = _checked(fields, fewest=3)
    return stats.probplot(values[:, 0], fit=False)[0], np.sort(stats.zscore(values, ddof=1), axis=0)


def _checked(fields: ArrayLike, fewest: int) -> np.ndarray:
    values = as_numbers(fields, "fields")
    if values.ndim != 2 or len(values) < fewest or not values.size:
        raise InputError(f"fields must have shape (replicates, demes), with {fewest} or more rows; got {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError("fields has missing or infinite values: keep only the replicates and demes that are complete.")
    if len(constant := np.flatnonzero(np.ptp(values, axis=0) == 0)):
        raise InputError(f"Some demes are the same in every replicate: leave out column {listing(constant)}.")
    return values


def _jointly_testable(fields: ArrayLike) -> np.ndarray:
    values = _checked(fields, fewest=2)
    replicates, demes = values.shape
    if replicates <= demes + 1:
        raise InputError(
            f"Joint tests of {demes:,} demes need at least {demes + 2:,} replicates; got {replicates:,}. "
            "Use more loci or fewer demes, or test each deme alone with deme_tests."
        )
    values = stats.zscore(values)
    if np.linalg.matrix_rank(values, rtol=1e-9) < demes:
        raise InputError(
            "Some deme is a linear function of the others, as when each replicate is centred on its own mean: "
            "leave one deme out."
        )
    return values


def _require_simulations(simulations: int, operations: int) -> None:
    if not (isinstance(simulations, int | np.integer) and 1 <= simulations <= MAX_SIMULATIONS):
        raise InputError(f"simulations must be a whole number from 1 to {MAX_SIMULATIONS:,}; got {simulations!r}.")
    if simulations * operations > MAX_OPERATIONS:
        raise InputError(
            f"{simulations:,} simulations of fields this large are past the limit. "
            "Use a subset of the replicates or demes, or fewer simulations."
        )


def _whitened(values: np.ndarray) -> np.ndarray:
    """The replicates in coordinates where their mean is zero and their covariance the identity."""
    return np.sqrt(len(values)) * linalg.qr(values - values.mean(axis=0), mode="economic")[0]


def _distances(white: np.ndarray) -> np.ndarray:
    return np.sort(np.sum(white**2, axis=1)) * (1 - 1 / len(white))


def _outlying_direction(white: np.ndarray) -> np.ndarray:
    return white @ white[np.argmax(np.sum(white**2, axis=1))]


def _statistics(white: np.ndarray) -> list[float]:
    replicates, demes = white.shape
    if demes**2 < replicates:  # the same sum, over triples of demes instead of pairs of replicates
        cubes = sum(np.sum(((white.T * column) @ white) ** 2) for column in white.T)
    else:
        blocks = (white[start : start + _BLOCK] @ white.T for start in range(0, replicates, _BLOCK))
        cubes = sum(np.vdot(block * block, block) for block in blocks)
    excess = stats.chi2.cdf(_distances(white), demes) - np.arange(replicates) / replicates
    return [
        cubes / replicates**2,
        np.mean(np.sum(white**2, axis=1) ** 2),
        max(excess.max(), 1 / replicates - excess.min()),
        _shapiro(_outlying_direction(white))[0].item(),
    ]


def _deme_statistics(values: np.ndarray) -> np.ndarray:
    ranks = np.arange(len(values)) - (len(values) - 1) / 2
    d = ranks @ np.sort(values, axis=0) / (len(values) ** 2 * values.std(axis=0))
    return np.array([_shapiro(values)[0], stats.skew(values), stats.kurtosis(values, fisher=False), d])


def _shapiro(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*N > 5000.*")  # W itself stays accurate
        return stats.shapiro(values, axis=0)


def _p_value(observed: float | np.ndarray, null: np.ndarray, tail: str) -> np.ndarray:
    """The data count as one more simulation, which makes the test's size exact."""
    ordered = np.sort(null)
    lower = (1 + np.searchsorted(ordered, observed, "right")) / (1 + len(null))
    upper = (1 + len(null) - np.searchsorted(ordered, observed, "left")) / (1 + len(null))
    return {"lower": lower, "upper": upper, "both": np.minimum(1, 2 * np.minimum(lower, upper))}[tail]
