"""The coordinates in which a STAR posterior is sampled, which depend on what the data fix."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import expit

from driftscape.demes.target import Likelihood, RateTarget
from driftscape.modelling.priors import Prior

_KNEES = {"m_inf_share": 0.3, "dormancy_share": 0.5, "nugget_ratio": 1.0}
_KNOWN_SIZE, _UNKNOWN_SIZE = 0.15, 0.5  # standard deviations of log N


class STARTarget(RateTarget):
    """Where N is well known, m and m_inf trade off in their sum, so m is linear. Where it is hardly known, as with
    one map, the data fix N m and m_inf / m, and those are sampled beside m. ``spread`` is that of log N.
    """

    def __init__(self, likelihood: Likelihood, priors: Mapping[str, Prior], weight: float, spread: float) -> None:
        super().__init__(likelihood, priors, weight, _KNEES | ({"m": 0.3} if spread < _KNOWN_SIZE else {}))
        self.named_priors = priors
        self.products = spread > _UNKNOWN_SIZE and not any(prior.own for prior in self.priors[:3])

    def adapted(self, draws: np.ndarray) -> "STARTarget":
        return (
            self if len(draws) == 1 else STARTarget(self.likelihood, self.named_priors, self.weight, draws[:, 0].std())
        )

    def mixed(self, linked: np.ndarray) -> np.ndarray:
        shift = np.array([np.log(expit(linked[1])), 0, -linked[1]]) * self.products
        return np.concatenate([linked[:3] + shift, linked[3:]])

    def unmixed(self, mixed: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        def pull_back(gradient: np.ndarray) -> np.ndarray:
            return gradient + (np.arange(len(mixed)) == 1) * (gradient[2] - gradient[0] * expit(-mixed[1]))

        return (2 * mixed - self.mixed(mixed), pull_back) if self.products else super().unmixed(mixed)
