"""What the lattice and STAR models do alike: the steps of a fit, and their comparison on held-out loci."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from driftscape.clock import Clock, single_threaded_blas
from driftscape.errors import InputError
from driftscape.geo.habitat import Habitat
from driftscape.geo.layout import DemeLayout
from driftscape.inference.climb import climb
from driftscape.inference.outcome import Outcome
from driftscape.inference.priors import Prior
from driftscape.inference.target import Target
from driftscape.models.base import Fitting, Found, Model, by_name
from driftscape.models.demes.target import Likelihood, RateTarget, ascend, held_out, locus_weight, with_model_error
from driftscape.models.describing import Description
from driftscape.models.guide import AlreadyReduced, Guide
from driftscape.progress import Progress
from driftscape.results.fit import Fit
from driftscape.results.scores import ranking
from driftscape.results.tree import Engine
from driftscape.stats.frequencies import IN_MEMORY, Frequencies, Maps
from driftscape.stats.information import MIN_BLOCKS
from driftscape.words import counted, rounded

if TYPE_CHECKING:
    import pymc as pm

    from driftscape.inference.outcome import Outcome

NUGGETS = ("free", "none")
_CLIMBS = 2
_MODEL_ERROR, _FILTERED_ERROR = 0.02, 0.04  # the size of the biases that are left in N, m and Nm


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
    def describe(self, outcome: "Outcome", seed: int, clock: Clock) -> Description:
        """What the result of a fit holds."""

    @abstractmethod
    def drift_between(self, linked: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The covariance of the true frequencies at some of the sampled units."""

    @abstractmethod
    def _pymc_model(self) -> "pm.Model":
        """The PyMC model, with the effective loci."""

    @property
    def engine(self) -> Engine:
        """What works out the likelihood in a fit."""
        return "tuned"

    def to_pymc(self) -> "pm.Model":
        """The PyMC model that has the posterior of ``fit``. Its free variables are all in a fit's ``idata``."""
        loci = self.frequencies.loci
        with single_threaded_blas():
            mode, weight = self.mode(Clock())
        summed = AlreadyReduced(self.data, loci, self.notices, self.warnings)
        return Guide(summed, self.free_variables(mode), weight * loci).attached_to(self._pymc_model())

    def free_variables(self, linked: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the PyMC model, from linked parameters on the last axis."""
        return {name: prior.value(linked[..., index]) for index, (name, prior) in enumerate(self.priors.items())}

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

    @abstractmethod
    def target(self, weight: float = 1.0) -> RateTarget:
        """The posterior, with each locus counted ``weight`` times."""

    def mode(self, clock: Clock, weight: float | None = None) -> tuple[np.ndarray, float]:
        """The linked parameters of the posterior's mode, and how much a locus counts, unless that is given."""
        if self._found is not None and weight in (None, self._found[1]):
            return self._found
        if weight is None and self.effective_loci is not None:
            weight = self.effective_loci / self.frequencies.loci
        target = self.target(weight or 1.0).changed(jacobian=False)

        def best(points: list[np.ndarray]) -> list[np.ndarray]:
            heights = clock.map(lambda point: target.density(point)[0], points)
            return [points[index] for index in np.argsort(heights)[::-1]]

        starts = best([target.inside(target.encode(start), 1e-2) for start in self.starts()])[:_CLIMBS]
        point = best(clock.map(lambda start: ascend(target, start, clock)[0], starts))[0]
        if weight is None:
            weight = locus_weight(target, point, self._headline, self.frequencies)
            point = ascend(target.changed(weight=weight), point, clock)[0]
            error = np.hypot(_FILTERED_ERROR if self.frequencies.filter_excess else _MODEL_ERROR, self.habitat_error)
            weight = with_model_error(target.changed(weight=weight), point, self._main_rates, error)
            point = ascend(target.changed(weight=weight), point, clock)[0]
        found = target.decode(point), weight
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
        target = self.target(weight).changed(jacobian=False)
        return held_out(target, target.encode(mode), self.frequencies.blocks, clock)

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
        if model.engine == "pymc":
            self.compiled_note = f"compiled {type(model).__name__}"

    def trial(self) -> tuple[Target, np.ndarray]:
        target = self.model.target()
        return target, target.inside(target.encode(self.model.starts()[0]), 1e-2)

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        with progress.working(f"Searching for the mode ({self.model.label}; {self.model.likelihood.route.name} route)"):
            mode, weight = self.model.mode(clock)
        loci = self.model.frequencies.loci
        progress.step(f"{loci:,} loci count as {weight * loci:,.0f}")
        target, centre = self.model.target(weight), mode
        if any(prior.own for prior in target.priors):  # the mode may lie on the wall of a user's prior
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
