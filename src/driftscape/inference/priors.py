"""Priors: the defaults on scalars, and a user's own PyMC distribution."""

import threading
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

from driftscape.errors import InputError, require_choice

_evaluating = threading.Lock()  # a PyTensor function keeps state

_FAR = 40.0  # a bound on the linked scale, beyond any value that matters
_SUPPORTS = {"log": (0.0, np.inf), "logit": (0.0, 1.0), "identity": (-np.inf, np.inf)}


@dataclass(eq=False)
class OwnPrior:
    """An unnamed distribution, such as ``pm.Gamma.dist(2, 4)``, applied to each entry of a parameter."""

    distribution: Any
    text: str
    lower: float
    upper: float
    precision: float
    median: float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnPrior) and other.text == self.text

    def __hash__(self) -> int:
        return hash(self.text)

    @classmethod
    def on_interval(cls, name: str, distribution: Any, lower: float, upper: float) -> "OwnPrior":
        """A prior on a scalar that the model allows between ``lower`` and ``upper``."""
        text, draws = _examine(name, distribution, "pm.Gamma.dist(alpha=2, beta=4)", ())
        low, high = _support(distribution)
        if low < lower or high > upper:
            limits = f"lower={lower:g}" + (f", upper={upper:g}" if np.isfinite(upper) else "")
            raise InputError(
                f"The prior {text} on {name} reaches outside {lower:g} to {upper:g}. "
                f"Cut it with pm.Truncated.dist(..., {limits})."
            )
        spread = np.subtract(*np.quantile(draws, [0.84, 0.16])) / 2
        return cls(distribution, text, low, high, float(spread**-2), float(np.median(draws)))

    @classmethod
    def on_simplex(cls, name: str, distribution: Any, size: int) -> "OwnPrior":
        """A prior on ``size`` shares, which must treat them all alike."""
        import pymc as pm

        example = f"pm.Dirichlet.dist([0.5] * {size})"
        text, draws = _examine(name, distribution, example, (size,))
        shares = np.random.default_rng(0).dirichlet(np.ones(size), 1)
        orders = np.vstack([shares, np.roll(shares, 1, axis=1), np.roll(shares[:, ::-1], 1, axis=1)])
        values = pm.logp(distribution, orders).eval(mode="FAST_COMPILE")
        if not (np.allclose(draws.sum(axis=1), 1) and np.allclose(values, values[0])):
            raise InputError(
                f"The prior {text} on {name} must be on shares that sum to one, and treat all clusters "
                f"alike since their labels are arbitrary; for example {example}."
            )
        return cls(distribution, text, 0.0, 1.0, float(1 / draws.var()), 1 / size)


def _examine(name: str, distribution: Any, example: str, shape: tuple[int, ...]) -> tuple[str, np.ndarray]:
    import pymc as pm
    from pymc.logprob.abstract import MeasurableOp

    operation = getattr(getattr(distribution, "owner", None), "op", None)
    usable = isinstance(operation, MeasurableOp) and distribution.dtype.startswith("float")
    if not usable or tuple(distribution.shape.eval(mode="FAST_COMPILE")) != shape:
        raise InputError(
            f"The prior on {name} must be one continuous, unnamed PyMC distribution of shape {shape}, "
            f"such as {example}."
        )
    draws = pm.draw(
        pm.distributions.shape_utils.change_dist_size(distribution, 2000), random_seed=0, mode="FAST_COMPILE"
    )
    return _text(distribution, draws), draws


def _text(distribution: Any, draws: np.ndarray) -> str:
    """A name with every parameter in full, since it also tells one analysis from another."""
    from pymc.pytensorf import rvs_in_graph

    node = distribution.owner
    name = node.op._print_name[0]
    with suppress(ValueError, AttributeError):  # not every distribution can list its parameters
        if not rvs_in_graph(parameters := list(node.op.dist_params(node))):
            return f"{name}({str([value.eval(mode='FAST_COMPILE').tolist() for value in parameters])[1:-1]})"
    return f"{name}(mean {draws.mean():.3g}, checksum {zlib.crc32(draws.round(9).tobytes()):08x})"


def _support(distribution: Any) -> tuple[float, float]:
    """The ends of the interval onto which PyMC's default transform maps."""
    import pytensor.tensor as pt
    from pymc.distributions.transforms import _default_transform

    transform = _default_transform(distribution.owner.op, distribution)
    if transform is None:
        # PyMC gives its LogitNormal no transform.
        return (0.0, 1.0) if distribution.owner.op._print_name[0] == "LogitNormal" else (-np.inf, np.inf)
    with np.errstate(all="ignore"):
        ends = transform.backward(pt.constant([-1e4, 1e4], dtype="float64"), *distribution.owner.inputs)
        low, high = np.sort(ends.eval(mode="FAST_COMPILE"))
    return float(low), float(high)


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior on the linked value, unless the user gave their ``own`` on the value itself."""

    link: Literal["log", "logit", "identity"]
    mean: float
    sd: float
    own: OwnPrior | None = None

    def value(self, linked: Any) -> Any:
        """The parameter, from the sampler's coordinate."""
        return np.exp(linked) if self.link == "log" else expit(linked) if self.link == "logit" else linked

    def unlinked(self, linked: Any) -> tuple[Any, Any]:
        """``value`` in a graph, by PyMC's own transform, and the log of its slope."""
        from pymc.distributions import transforms

        transform = {"log": transforms.log, "logit": transforms.logodds}.get(self.link)
        return (transform.backward(linked), transform.log_jac_det(linked)) if transform else (linked, 0 * linked)

    def linked(self, value: Any) -> Any:
        """The sampler's coordinate, from the parameter."""
        with np.errstate(divide="ignore"):
            return np.log(value) if self.link == "log" else logit(value) if self.link == "logit" else value

    @property
    def bounds(self) -> tuple[float, float]:
        """Those of the coordinate: both infinite, or the lower one finite."""
        if self.own is None:
            return -np.inf, np.inf
        lower, upper = self.linked(np.array([self.own.lower, self.own.upper]))
        reach = _FAR if self.link != "identity" else 1e3 / np.sqrt(self.own.precision)
        return float(min(upper, 0) - reach if np.isinf(lower) and np.isfinite(upper) else lower), float(upper)

    @property
    def start(self) -> float:
        """A coordinate at which the prior has mass."""
        return self.mean if self.own is None else float(self.linked(self.own.median))

    def log_density(self, linked: float) -> float:
        """Of one coordinate, by PyMC. It is slow, and is not for a chain's steps."""
        with _evaluating:
            return float(_log_density_of(self)(linked))

    @property
    def text(self) -> str:
        if self.own is not None:
            return self.own.text
        name = {"log": "LogNormal", "logit": "LogitNormal", "identity": "Normal"}[self.link]
        return f"{name}({self.mean:.4g}, {self.sd:.4g})"

    def to_pymc(self, name: str, shape: tuple[int, ...] = (), dims: tuple[str, ...] | None = None) -> Any:
        """Add the parameter to the PyMC model in context."""
        import pymc as pm
        from pymc.distributions.shape_utils import change_dist_size
        from pymc.distributions.transforms import logodds

        family: Any = {"log": pm.LogNormal, "logit": pm.LogitNormal, "identity": pm.Normal}[self.link]
        chosen = family.dist(self.mean, self.sd) if self.own is None else self.own.distribution
        # PyMC leaves a LogitNormal untransformed.
        whole = self.own is None or (self.own.lower, self.own.upper) == _SUPPORTS["logit"]
        linked = {"default_transform": logodds} if whole and self.link == "logit" else {}
        return pm.modelcontext(None).register_rv(change_dist_size(chosen, shape), name, dims=dims, **linked)


@dataclass(frozen=True, eq=False)
class CappedPrior(Prior):
    """Uniform from zero to ``cap``, seen through a logarithm."""

    cap: float = 1.0

    @property
    def bounds(self) -> tuple[float, float]:
        return super().bounds if self.own else (-_FAR, float(np.log(self.cap)))

    @property
    def text(self) -> str:
        return super().text if self.own else f"Uniform(0, {self.cap:g})"

    def to_pymc(self, name: str, shape: tuple[int, ...] = (), dims: tuple[str, ...] | None = None) -> Any:
        import pymc as pm

        return super().to_pymc(name, shape, dims) if self.own else pm.Uniform(name, 0, self.cap, shape=shape, dims=dims)


@lru_cache(maxsize=16)
def _log_density_of(prior: Prior) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    linked = pt.dscalar()
    value, log_slope = prior.unlinked(linked)
    with pm.Model(model=None):
        return pm.compile([linked], pm.logp(prior.to_pymc("value"), value) + log_slope, mode="FAST_COMPILE")


def chosen_priors(defaults: Mapping[str, Prior], given: Mapping[str, Any] | None) -> dict[str, Prior]:
    """The default priors, less those that the user replaced with unnamed PyMC distributions."""
    priors = dict(defaults)
    for name, distribution in (given or {}).items():
        require_choice("The name of a prior in this model", name, list(defaults))
        own = OwnPrior.on_interval(name, distribution, *_SUPPORTS[defaults[name].link])
        priors[name] = replace(defaults[name], own=own)
    return priors
