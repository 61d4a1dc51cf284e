"""The posterior of a few rates: its coordinates, its mode, its effective loci, and its scores on held-out loci.

A *linked* parameter is the logarithm or logit of a free variable. Functions that take ``xp`` serve both the graph and
NumPy, whichever module that is.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import stats

from driftscape.clock import Clock
from driftscape.inference.climb import climb
from driftscape.inference.held_out import over_folds
from driftscape.inference.priors import Prior
from driftscape.inference.step import Step, StepTarget
from driftscape.inference.target import Target
from driftscape.ops.called import Handle
from driftscape.results.scores import FOLDS
from driftscape.stats.frequencies import Frequencies
from driftscape.stats.information import MIN_BLOCKS

type Named = dict[str, Any]

_STEP = 1e-4  # of central differences, whose error is then about 1e-8
_MARGIN = 20 * _STEP  # a mode is kept so far from a bound, so that differences of differences stay inside
_TO_MODE = ((0.0, 60, 1e-3),)  # a gain of 0.001 is a twentieth of a standard deviation from the top
_NEAR = 0.2  # information changes by about this share over this distance, which hardly slows a climb
_INFORMED = 0.3  # the data's share of a quantity's precision, below which its spread says nothing of linkage


class Likelihood(Protocol):
    """A log-likelihood in a vector of rates, counting every locus."""

    @property
    def name(self) -> str:
        """That of its route."""

    def __call__(self, rates: np.ndarray, /) -> tuple[float, np.ndarray]:
        """The value and its gradient."""

    def by_block(self, rates: np.ndarray, /) -> np.ndarray:
        """The two parts of each block's deviance, shape (2, blocks): its determinant's, and its sum of squares."""

    def select(self, blocks: np.ndarray) -> Self:
        """The likelihood of the blocks in a mask."""

    def drift_between(self, rates: np.ndarray, units: np.ndarray, /) -> np.ndarray:
        """The covariance of the true frequencies at some of the sampled units."""


class Links(Protocol):
    """A named tuple of constants, by which a family turns its free variables into rates."""

    def _asdict(self) -> Named: ...

    def rates(self, free: Named, xp: Any = np) -> Any:
        """What its likelihood takes."""

    def mixed(self, linked: Named) -> Named:
        """Combinations that the data fix, whatever else they leave open. The change keeps volumes."""

    def unmixed(self, mixed: Named, xp: Any = np) -> Named:
        """The inverse of ``mixed``."""


class RateCoordinates(NamedTuple):
    """Whether the parameters are mixed; and the scale below which each is sampled linearly, or zero.

    Data often cannot tell a small rate from zero. The other rates then follow it linearly, which on a log scale
    is a thin, bent ridge. Such a rate's coordinate is its softplus, which has a bound at zero.
    """

    mixing: Any
    softplus_scales: Any

    def linked(self, point: Any, names: list[str], links: Links, xp: Any = np) -> tuple[Named, Any]:
        """The linked parameters at a point, and the logarithm of each mixed one's slope in its coordinate."""
        soft = self.softplus_scales > 0
        log_slopes = -xp.log(-xp.expm1(-xp.where(soft, xp.maximum(point, 1e-300), 1.0))) * soft
        straight = point + xp.log(xp.where(soft, self.softplus_scales, 1.0)) - log_slopes
        mixed = {name: straight[index] for index, name in enumerate(names)}
        unmixed = links.unmixed(mixed, xp)
        return {name: xp.where(self.mixing, unmixed[name], mixed[name]) for name in names}, log_slopes


def shares(free: Named, xp: Any = np) -> Any:
    """The free variables that are weights, over their sum, on the last axis; None if there are none."""
    weights = [value for name, value in free.items() if name.startswith("weight_")]
    return xp.stack([weight / sum(weights) for weight in weights], axis=-1) if weights else None


def free_variables(priors: Mapping[str, Prior], linked: np.ndarray) -> Named:
    """Those of the PyMC model, from linked parameters on the last axis."""
    return {name: prior.value(linked[..., index]) for index, (name, prior) in enumerate(priors.items())}


class RateTarget(StepTarget):
    """The posterior of the linked parameters. ``suited`` chooses its coordinates, given draws of those or None.

    Its ``data`` hold the ``weight`` of a locus; how many times the ``priors`` count; and the same for the
    ``jacobian`` of the coordinates, without which the mode is that of the linked parameters.
    """

    nearly_gaussian = True

    def __init__(
        self,
        step: Step,
        data: Named,
        priors: Mapping[str, Prior],
        links: Links,
        likelihood: Likelihood,
        suited: Callable[[np.ndarray | None], tuple[bool, Mapping[str, float]]],
        draws: np.ndarray | None = None,
    ) -> None:
        self.step, self.priors, self.links, self.suited = step, priors, links, suited
        self.likelihood, self._handle, (mixing, scales) = likelihood, Handle(likelihood), suited(draws)
        scales_in_order = np.array([0.0 if prior.own else scales.get(name, 0.0) for name, prior in priors.items()])
        self.chosen, self._soft = RateCoordinates(mixing, scales_in_order), scales_in_order > 0
        self.data = {**data, **self.chosen._asdict(), "likelihood": self._handle.number}
        self.lower, self.upper = np.transpose([prior.bounds for prior in priors.values()]).copy()
        self.lower[self._soft] = 0

    def given(self, **data: float) -> Self:
        """The same target with other numbers among its ``data``."""
        return self.changed(data={**self.data, **data})

    def adapted(self, draws: np.ndarray) -> "RateTarget":
        return self._like(self.likelihood, draws if len(draws) > 1 else None)

    def of_blocks(self, blocks: np.ndarray) -> "RateTarget":
        """The posterior given the blocks of loci in a mask."""
        return self._like(self.likelihood.select(blocks), None)

    def _like(self, likelihood: Likelihood, draws: np.ndarray | None) -> "RateTarget":
        return RateTarget(self.step, dict(self.data), self.priors, self.links, likelihood, self.suited, draws)

    def decode(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(list(self.chosen.linked(point, list(self.priors), self.links)[0].values()))

    def encode(self, parameters: np.ndarray) -> np.ndarray:
        linked = dict(zip(self.priors, parameters, strict=True))
        point = np.array(list((self.links.mixed(linked) if self.chosen.mixing else linked).values()))
        point[self._soft] = np.logaddexp(0, point[self._soft] - np.log(self.chosen.softplus_scales[self._soft]))
        return point

    def by_block(self, linked: np.ndarray) -> np.ndarray:
        """As ``Likelihood.by_block``."""
        return self.likelihood.by_block(self.links.rates(free_variables(self.priors, linked)))

    def information(self, point: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood's Hessian, by differences of its gradient, with each eigenvalue made positive."""
        point, density = self.inside(point, 10 * _STEP), self.given(priors=0, jacobian=0).density
        steps = _STEP * np.diag(np.minimum(self.upper - self.lower, 1))
        rows = [(density(point - h)[1] - density(point + h)[1]) / (2 * h.max()) for h in steps]
        values, vectors = np.linalg.eigh((rows + np.transpose(rows)) / 2)
        return (vectors * np.abs(values)) @ vectors.T

    def prior_precision(self, point: np.ndarray) -> np.ndarray:
        """Roughly, in the coordinates. The sampler allows for bounds itself, so it is not told how steep they are."""
        log_slopes = 0 if self.data["jacobian"] else self.chosen.linked(point, list(self.priors), self.links)[1]
        return np.diag((np.exp(log_slopes) / np.array([prior.sd for prior in self.priors.values()])) ** 2)

    def curvature(self, point: np.ndarray) -> np.ndarray:
        return self.information(point) + self.prior_precision(point)


class Climber(Target):
    """Finds the modes of targets that are much alike. Their information is dear, so it is kept while it is near."""

    def __init__(self, kept: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self._kept = kept

    def mode(self, target: RateTarget, start: np.ndarray, clock: Clock) -> np.ndarray:
        """The linked parameters of the mode that is reached from those of a ``start``."""
        self._target, margins = target.given(jacobian=0), _MARGIN * np.minimum(target.upper - target.lower, 1)
        self.lower, self.upper = target.lower + margins, target.upper - margins
        return target.decode(climb(self, self.inside(target.encode(start), 1e-6), _TO_MODE, clock))

    def density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self._target.density(point)

    def curvature(self, point: np.ndarray) -> np.ndarray:
        if self._kept is None or np.abs(point - self._kept[0]).max() > _NEAR:
            self._kept = point, self._target.information(point)
        return self._kept[1] + self._target.prior_precision(point)


def locus_weight(
    target: RateTarget, mode: np.ndarray, headline: Callable[[np.ndarray], np.ndarray], frequencies: Frequencies
) -> float:
    """How much a locus should count, so that no ``headline`` quantity is surer than the blocks of loci agree.

    Linkage and rare alleles make the blocks' gradients vary more than the Gaussian model expects (Ribatet, Cooley
    and Davison 2012). The blocks also move the heterozygosity, by which every sum of squares is divided.
    """
    block_loci, influences = frequencies.block_weights, frequencies.influences
    blocks, point = np.count_nonzero(block_loci), target.encode(mode)
    if blocks < MIN_BLOCKS:
        return frequencies.evenness

    def moved(function: Callable[[np.ndarray], np.ndarray], direction: np.ndarray) -> np.ndarray:
        ahead, behind = (function(target.decode(point + sign * _STEP * direction)) for sign in (1, -1))
        return (ahead - behind) / (2 * _STEP)

    information, inflations = target.information(point), [1 / frequencies.evenness]
    curvature = information + target.given(jacobian=0).prior_precision(point)
    directions = np.linalg.solve(curvature, np.array([moved(headline, axis) for axis in np.eye(len(point))])).T
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300):
        expected = direction @ information @ direction
        if expected > _INFORMED * direction @ curvature @ direction:
            fixed, squares = moved(target.by_block, direction)
            slopes = (influences * squares.sum() - fixed - squares) / 2
            slopes -= slopes.sum() * block_loci / block_loci.sum()
            inflations.append(np.sum(slopes**2) * blocks / (blocks - 1) / expected)
    # The spread is itself estimated from the blocks, so intervals take Student's width and not the Gaussian's.
    return float(stats.norm.ppf(0.95) / stats.t.ppf(0.95, blocks - 1)) ** 2 / max(inflations)


def log_variances(
    target: RateTarget, mode: np.ndarray, rates: Callable[[np.ndarray], np.ndarray]
) -> Callable[[float], np.ndarray]:
    """The posterior variance of the logarithm of each of ``rates``, as a function of the share of the loci counted."""
    point, steps = target.encode(mode), _STEP * np.eye(len(mode))
    slopes = [np.log(rates(target.decode(point + h)) / rates(target.decode(point - h))) / (2 * _STEP) for h in steps]
    information, prior = target.information(point), target.prior_precision(point)
    return lambda share: np.sum(slopes * np.linalg.solve(share * information + prior, slopes), axis=0)


def with_model_error(
    target: RateTarget, mode: np.ndarray, rates: Callable[[np.ndarray], np.ndarray], error: float
) -> float:
    """The target's weight, lowered until the variance of the logarithm of each of ``rates`` gains ``error`` squared.

    The model is an approximation, so enough loci would otherwise give intervals narrower than its own bias.
    """
    variances = log_variances(target, mode, rates)
    informed = variances(0.5) > (1 + _INFORMED) * variances(1)
    for share in 0.95 ** np.arange(300):
        if (variances(share) >= variances(1) + error**2)[informed].all():
            break
    return float(target.data["weight"] * share)


def held_out(target: RateTarget, mode: np.ndarray, blocks: int, clock: Clock) -> np.ndarray:
    """Each block's log-likelihood at the mode of the other folds, starting from the ``mode`` of all."""
    point = target.encode(mode)
    information = target.information(point) * (1 - 1 / FOLDS)

    def scores(held: np.ndarray) -> np.ndarray:
        fitted = Climber((point, information)).mode(target.of_blocks(~held), mode, clock)
        return -target.by_block(fitted).sum(axis=0)[held] / 2

    return over_folds(np.arange(blocks) % FOLDS, scores, clock)
