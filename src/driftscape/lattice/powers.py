"""The power of a frequency that is nearest to normal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from driftscape.data.arrays import as_numbers
from driftscape.errors import InputError

_LARGEST_POWER = 20.0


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
