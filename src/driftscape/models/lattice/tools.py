"""Tools for any Gaussian field: how far apart two are, and how near to normal its values lie.

``fields`` has shape (replicates, demes): independent loci, say, on the scale being tested. These tests say nothing
about the form of the covariance. Each ``p_value`` is simulated from white noise of the same shape, and so is at
least ``1 / (simulations + 1)``, or twice that where both tails count.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, optimize, special, stats

from driftscape.data.chunk import as_numbers
from driftscape.errors import InputError, require_choice
from driftscape.words import listing

_TOLERANCE = 1e-10
_NODES, _WEIGHTS = special.roots_legendre(16)
_RADIANS_A_PANEL = 8.0

_LARGEST_POWER = 20.0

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
