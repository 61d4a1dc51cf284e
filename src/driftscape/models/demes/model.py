"""What the lattice and STAR models share: their PyMC model, the steps of a fit, and comparing on held-out loci."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.raise_op import Assert

from driftscape.clock import Clock, single_threaded_blas
from driftscape.data.panel import spread_out
from driftscape.errors import InputError
from driftscape.geo.habitat import Habitat
from driftscape.geo.layout import DemeLayout
from driftscape.inference.climb import climb
from driftscape.inference.priors import OwnPrior, Prior
from driftscape.inference.sampler import Outcome
from driftscape.inference.step import Step, compiled_once, log_terms
from driftscape.inference.target import Target
from driftscape.models.base import AlreadyReduced, Fitting, Found, Guide, Model, by_name
from driftscape.models.demes.search import (
    Climber,
    Likelihood,
    Links,
    Named,
    RateCoordinates,
    RateTarget,
    free_variables,
    held_out,
    locus_weight,
    with_model_error,
)
from driftscape.models.describing import Description
from driftscape.ops.called import Called, Handle
from driftscape.ops.wishart import ProjectedWishart
from driftscape.progress import Progress
from driftscape.results.fit import Fit
from driftscape.results.scores import ranking
from driftscape.stats.blocks import centred
from driftscape.stats.frequencies import IN_MEMORY, Frequencies, Maps
from driftscape.stats.information import MIN_BLOCKS
from driftscape.words import counted, rounded

NUGGETS = ("free", "none")
_CLIMBS = 2  # of the best starts; the second is a guard against a local mode
_MODEL_ERROR, _FILTERED_ERROR = 0.02, 0.04  # the size of the biases that are left in N, m and Nm
_MOST_REPLICATED = 30  # units; more would only crowd a predictive check
_FARTHEST = 45.0  # a linked parameter beyond this is lost in the rounding of a covariance


def rate_model(
    priors: Mapping[str, Prior], links: Links, likelihood: Any, weight: Any, expected: Any, seen: np.ndarray, loci: Any
) -> pm.Model:
    """The PyMC model of a lattice or STAR fit. ``likelihood`` and ``expected`` are the numbers of handles.

    The log-density of its observed variable is that of all the data, with each locus counted ``weight`` times. Its
    value and draws are a summary: the covariance over so many ``loci`` at some units, as ``seen`` and as ``expected``.
    """
    with pm.Model() as model:
        rates = links.rates({name: prior.to_pymc(name) for name, prior in priors.items()}, pt)
        (score, _), (_, flat) = (Called().make_node(rates, number).outputs for number in (likelihood, expected))
        parameters = pt.reshape(flat, seen.shape), loci, weight * score, seen
        functions: Named = {"dist": _replica, "logp": _score, "signature": "(n,n),(),(),(n,n)->(n,n)"}
        pm.CustomDist("covariance", *parameters, **functions, observed=seen)
    return model


def _replica(expected: Any, loci: Any, score: Any, seen: Any, size: Any) -> Any:
    return ProjectedWishart.dist(expected, loci, size=size)


def _score(value: Any, expected: Any, loci: Any, score: Any, seen: Any) -> Any:
    return Assert("Only the model's own data have a density. Make a new model for others.")(
        score, pt.eq(value, seen).all()
    )


@compiled_once
def _step(kind: type[Links], dimensions: tuple[int, ...], form: tuple[tuple[str, Any, OwnPrior | None], ...]) -> Step:
    """The log-density of ``rate_model`` in the sampler's coordinates, for all data with priors of this form."""
    constants = zip(kind._fields, dimensions, strict=True)  # type: ignore[attr-defined]
    links = kind(*(pt.tensor(name, shape=(None,) * ndim) for name, ndim in constants))
    scalar: Any = pt.dscalar
    priors = {name: Prior(link, scalar(f"{name}_mean"), scalar(f"{name}_sd"), own) for name, link, own in form}
    model = rate_model(priors, links, pt.lscalar("likelihood"), scalar("weight"), pt.lscalar(), np.zeros((2, 2)), 1)
    point, coordinates = pt.dvector("point"), RateCoordinates(scalar("mixing"), pt.dvector("softplus_scales"))
    linked, log_slopes = coordinates.linked(point, list(priors), links, pt)
    values, stretches = zip(*(prior.unlinked(linked[name]) for name, prior in priors.items()), strict=True)
    terms = log_terms(model, dict(zip(priors, values, strict=True)))
    prior = sum(terms[name] + stretch for name, stretch in zip(priors, stretches, strict=True))
    density = terms["covariance"] + scalar("priors") * prior + scalar("jacobian") * log_slopes.sum()
    return Step([point], pt.switch(pt.abs(pt.stack(list(linked.values()))).max() < _FARTHEST, density, -np.inf))


class SomeUnits(NamedTuple):
    """Up to 30 units: the mean squared ``differences`` of their values, NaN if no locus is shared, and their noise."""

    units: np.ndarray
    differences: np.ndarray
    noise: np.ndarray
    loci: float

    @classmethod
    def of(cls, frequencies: Frequencies) -> Self:
        rows = frequencies.sample
        units = spread_out(rows.values.shape[1], _MOST_REPLICATED)
        values = rows.values[:, units]
        squares = (values[:, None] - values[..., None]) ** 2
        weights = np.tensordot(rows.weights, np.isfinite(squares), 1)
        differences = np.nansum(squares, axis=0) / np.where(weights > 0, weights, np.nan)
        noise = np.nansum(rows.noise[:, units], axis=0) / np.isfinite(values).sum(axis=0).clip(1)
        return cls(units, differences, noise, len(values) * frequencies.evenness)

    def expected(self, likelihood: Likelihood, rates: np.ndarray) -> np.ndarray:
        """The covariance of their values."""
        return likelihood.drift_between(rates, self.units) + np.diag(self.noise)

    def flat_expected(self, likelihood: Likelihood, rates: np.ndarray) -> tuple[float, np.ndarray]:
        """``expected``, as a handle must give it."""
        try:
            return 0.0, self.expected(likelihood, rates).ravel()
        except ArithmeticError:  # the priors reach rates that have no equilibrium
            return 0.0, np.full(self.differences.size, np.nan)


class DemeModel[Result: Fit](Model[Result]):
    """A Gaussian model of the frequencies in demes, with a few rates as its parameters.

    Attributes
    ----------
    priors
        By parameter, in the order of the sampler's coordinates.
    headline
        The reported quantities by which the effective number of loci is set.
    habitat_error
        A relative error of the main rates, from doubt about the habitat, that no parameter stands for.
    """

    headline: ClassVar[tuple[str, ...]]
    result: type[Result]
    layout: DemeLayout
    frequencies: Frequencies
    likelihood: Likelihood
    links: Links
    priors: dict[str, Prior]
    effective_loci: float | None
    habitat_error = 0.0
    _found: tuple[np.ndarray, float] | None = None

    @abstractmethod
    def starts(self) -> list[np.ndarray]:
        """Linked parameters from the best of which the mode is sought."""

    @abstractmethod
    def quantities(self, linked: np.ndarray) -> dict[str, np.ndarray]:
        """What is reported, in the user's units, from linked parameters on the last axis."""

    @abstractmethod
    def describe(self, outcome: Outcome, seed: int, clock: Clock) -> Description:
        """What the result of a fit holds."""

    @abstractmethod
    def _coordinates(self, draws: np.ndarray | None) -> tuple[bool, Mapping[str, float]]:
        """Whether to mix the parameters, and their softplus scales, to suit any ``draws``."""

    def to_pymc(self) -> pm.Model:
        """The PyMC model that ``fit`` samples. Its free variables are all in a fit's ``idata``.

        The log-density of its ``covariance`` is that of all the data. Its value and its draws are the covariance of
        up to 30 of the samples, once those are summed by deme and time.
        """
        loci, some = self.frequencies.loci, SomeUnits.of(self.frequencies)
        with single_threaded_blas():
            mode, weight = self.mode(Clock())
        likelihood, expected = Handle(self.likelihood), Handle(partial(some.flat_expected, self.likelihood))
        seen = -centred(np.nan_to_num(some.differences, nan=np.nanmean(some.differences))) / 2
        model = rate_model(self.priors, self.links, likelihood.variable(), weight, expected.variable(), seen, some.loci)
        summed = AlreadyReduced(self.data, loci, self.notices, self.warnings)
        return Guide(summed, free_variables(self.priors, mode), weight * loci).attached_to(model)

    def rates(self, linked: np.ndarray) -> np.ndarray:
        """What the likelihood takes, from a vector of linked parameters."""
        return self.links.rates(free_variables(self.priors, linked))

    def has_density(self, linked: np.ndarray) -> bool:
        """A Laplace approximation may reach rates that have no equilibrium."""
        target = self.target()
        return bool(np.isfinite(target.density(target.encode(linked))[0]))

    def _maps(
        self, places: np.ndarray, shape: tuple[int, ...], habitat: Habitat | None, times: np.ndarray | None
    ) -> Maps:
        """The frequencies on a grid of this ``shape``, in which ``places`` is the flat position of each unit."""
        frequencies = self.frequencies.with_diversity(np.ones(len(places)))
        if not frequencies.in_memory or frequencies.loci * np.prod(shape) > IN_MEMORY:
            raise InputError(
                f"{self.data.name}: maps of {frequencies.loci:,} loci are over the limit of {IN_MEMORY:,} values. "
                "Use fewer loci or a larger `--spacing`, or a model of driftscape.covariance."
            )
        rows = frequencies.all_rows()
        arrays = np.full((2, len(rows.values), int(np.prod(shape))), np.nan)
        arrays[..., places] = rows.values, rows.noise
        values, noise = arrays.reshape(2, -1, *shape)
        told = self.notices, self.warnings
        return Maps(self.data, values, noise, habitat, times, rows.blocks, rows.weights, frequencies.influences, *told)

    def target(self, weight: float = 1.0) -> RateTarget:
        """The posterior, with each locus counted ``weight`` times."""
        data = self.links._asdict()
        form = tuple((name, prior.link, prior.own) for name, prior in self.priors.items())
        step = _step(type(self.links), tuple(map(np.ndim, data.values())), form)
        for name, prior in self.priors.items():
            data |= {f"{name}_mean": prior.mean, f"{name}_sd": prior.sd}
        data |= {"weight": weight, "priors": 1.0, "jacobian": 1.0}
        return RateTarget(step, data, self.priors, self.links, self.likelihood, self._coordinates)

    def mode(self, clock: Clock, weight: float | None = None) -> tuple[np.ndarray, float]:
        """The linked parameters of the posterior's mode, and how much a locus counts, unless that is given."""
        if self._found is not None and weight in (None, self._found[1]):
            return self._found
        if weight is None and self.effective_loci is not None:
            weight = self.effective_loci / self.frequencies.loci
        target = self.target(weight or 1.0)

        def best(some: list[np.ndarray]) -> list[np.ndarray]:
            heights = clock.map(lambda linked: target.given(jacobian=0).density(target.encode(linked))[0], some)
            return [some[index] for index in np.argsort(heights)[::-1]]

        starts = best([target.decode(target.inside(target.encode(start), 1e-2)) for start in self.starts()])
        mode = best(clock.map(lambda start: Climber().mode(target, start, clock), starts[:_CLIMBS]))[0]
        if weight is None:
            weight = locus_weight(target, mode, self._headline, self.frequencies)
            mode = Climber().mode(target.given(weight=weight), mode, clock)
            error = np.hypot(_FILTERED_ERROR if self.frequencies.filter_excess else _MODEL_ERROR, self.habitat_error)
            weight = with_model_error(target.given(weight=weight), mode, self._main_rates, error)
            mode = Climber().mode(target.given(weight=weight), mode, clock)
        found = mode, weight
        self._found = None if clock.stopped else found
        return found

    def with_inbreeding(self, inbreeding: float) -> Self:
        """The model with this inbreeding coefficient, if its own was inferred from a fit and so may differ."""
        return self

    def resume(self, mode: np.ndarray, weight: float) -> None:
        """Take up the result of an earlier search."""
        self._found = mode, weight

    def _headline(self, linked: np.ndarray) -> np.ndarray:
        return np.array([value for name, value in self.quantities(linked).items() if name in self.headline])

    def _main_rates(self, linked: np.ndarray) -> np.ndarray:
        named = self.quantities(linked)
        return np.array([named["N"], named["m"]] if "N" in named else [named["Nm"]])

    @property
    def locus_weight(self) -> float:
        """The effective number of loci as a share of all. Before a fit, the mode is sought to estimate it."""
        if self.effective_loci is not None:
            return self.effective_loci / self.frequencies.loci
        with single_threaded_blas():
            return self.mode(Clock())[1]

    def held_out(self, clock: Clock, weight: float | None = None) -> np.ndarray:
        """The log-likelihood of each block of loci, at the mode of other blocks."""
        mode, weight = self.mode(clock, weight)
        return held_out(self.target(weight), mode, self.frequencies.blocks, clock)

    @property
    def _size(self) -> str:
        demes = counted(len(np.unique(self.layout.demes)), "sampled deme")
        return f"{demes} and {counted(self.frequencies.loci, 'locus', 'loci')}"

    @property
    def _fingerprint(self) -> str:
        return self.frequencies.fingerprint

    def _fitting(self) -> "DemeFitting[Result]":
        return DemeFitting(copy(self))  # it keeps its mode on the model


class DemeFitting[Result: Fit](Fitting[Result]):
    kernels = "driftscape.kernels.wishart"

    def __init__(self, model: DemeModel[Result]) -> None:
        self.model, self.result = model, model.result
        self.compiled_note = f"compiled {type(model).__name__}, {model.likelihood.name}, {len(model.priors)}"

    def trial(self) -> tuple[Target, np.ndarray]:
        target = self.model.target()
        return target, target.inside(target.encode(self.model.starts()[0]), 1e-2)

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        with progress.working(f"Searching for the mode ({self.model.label}; {self.model.likelihood.name} route)"):
            mode, weight = self.model.mode(clock)
        loci = self.model.frequencies.loci
        progress.step(f"{loci:,} loci count as {weight * loci:,.0f}")
        target, centre = self.model.target(weight), mode
        if any(prior.own for prior in target.priors.values()):  # the mode may lie on the bound of a user's prior
            centre = target.decode(climb(target, target.encode(mode), ((1.0, 20, 0.05),), clock))
        return {"mode": mode, "centre": centre, "weight": np.array(weight)}

    def target(self, found: Found) -> Target:
        return self.model.target(float(found["weight"]))

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self.model.quantities(parameters)

    def rival_difference(self, rival: np.ndarray, outcome: Outcome) -> str:
        """Name the quantities whose value in the rival lies outside the draws' 99% interval."""
        there, here = self.quantities(rival), self.quantities(outcome.draws.parameters)
        differences = []
        for name, draws in here.items():
            lower, middle, upper = np.quantile(draws, [0.005, 0.5, 0.995])
            if not lower <= there[name] <= upper:
                differences.append(f"{name} is {rounded(float(there[name]))} against {rounded(middle)}")
        if not differences:
            return super().rival_difference(rival, outcome)
        return f"In it, {'; '.join(differences)}."

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        self.model.resume(found["mode"], float(found["weight"]))
        return self.model.describe(outcome, seed, clock)


def block_scores(models: Mapping[str, DemeModel[Any]], clock: Clock, weight: float | None = None) -> xr.DataArray:
    """The held-out score of every model at every block."""
    scores = [model.held_out(clock, weight) for model in models.values()]
    return xr.DataArray(scores, {"model": list(models), "block": np.arange(len(scores[0]))})


def compare(
    models: Sequence[DemeModel[Any]] | Mapping[str, DemeModel[Any]], *, cores: int | None = None
) -> pd.DataFrame:
    """Compare habitats, or patterns of migration, by how well they predict held-out loci.

    Parameters
    ----------
    models
        ``Lattice`` or ``STAR`` models of the same demes, on one scale; a dict gives them names.

    Returns
    -------
    pandas.DataFrame
        From ``arviz.compare``, a row a model: its ``elpd`` over five folds of loci, the ``difference`` from the
        best and its standard error, and the stacking ``weight``.
    """
    named = by_name(models, DemeModel, "Lattice or STAR")  # type: ignore[type-abstract]
    listed = list(named.values())
    if len(listed) < 2:
        raise InputError("compare needs at least two models.")
    inbreeding = max(model.frequencies.inbreeding for model in listed)
    named = {name: model.with_inbreeding(inbreeding) for name, model in named.items()}
    listed = list(named.values())
    kinds = {(m.frequencies.fingerprint, m.frequencies.transform, str(m.settings.get("covariates"))) for m in listed}
    if len(kinds) > 1:
        raise InputError(
            "Likelihoods compare only on the same values. Give the models one spacing, scale and covariates."
        )
    if listed[0].frequencies.blocks < MIN_BLOCKS:
        raise InputError(f"{listed[0].data.name}: holding loci out needs at least {MIN_BLOCKS} variable loci.")
    with single_threaded_blas():
        return ranking(block_scores(named, Clock(cores=cores)))
