"""The spatial admixture model, as users meet it."""

import zlib
from collections.abc import Mapping
from copy import copy
from dataclasses import fields, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr

from driftscape.clock import Clock, single_threaded_blas
from driftscape.data.counts import AlleleCounts, require_counts
from driftscape.errors import InputError, require_choice
from driftscape.geo.cells import with_distances_within
from driftscape.geo.regions import Within
from driftscape.inference.sampler import Outcome, approximated
from driftscape.inference.target import Target
from driftscape.kernels.admixture import ALPHA2, ALPHAD, ALPHAT
from driftscape.machine import Forecast
from driftscape.models.admixture.cost import fit_forecast
from driftscape.models.admixture.describing import Subject, describe, differing, free_variables, reported_groups
from driftscape.models.admixture.estimates import IMPURITY, LEAST_PURITY
from driftscape.models.admixture.grouping import TIMES_UNUSED, Grouping, group_samples, times_matter
from driftscape.models.admixture.problem import FREE_NAMES, LAYER_NAMES, NUGGETS, AdmixtureProblem, Parameters, Priors
from driftscape.models.admixture.purity import (
    count_loci,
    dilution,
    doubt_of_purity,
    find_centre,
    purified,
    refit_given_ancestry,
    with_learnt_purity,
    with_spike,
)
from driftscape.models.admixture.pymc_model import pymc_model
from driftscape.models.admixture.result import AdmixtureFit
from driftscape.models.admixture.search import Mode, adjusted_at, anchored, ascend, find_modes, first_guess
from driftscape.models.admixture.target import AdmixtureTarget, ExtendedTarget, references_of
from driftscape.models.base import FamilyCoordinates, Fitting, Found, Guide, Model, require_effective_loci
from driftscape.models.describing import Description
from driftscape.progress import Progress
from driftscape.stats import covariance as inputs
from driftscape.stats.aside import set_aside
from driftscape.stats.blocks import require_sample_count
from driftscape.stats.covariance import Covariance, is_summed, steady_sums
from driftscape.words import counted, listing

MAX_CLUSTERS = 12  # the figures have no more colours that can be told apart


_MOST_SEARCHED_SINGLY = 150  # samples; a search's steps cost their cube, so more are searched as groups


class Admixture(Model[AdmixtureFit]):
    """Samples as mixtures of clusters, with isolation by distance inside each cluster.

    Parameters
    ----------
    data
        Allele counts, from ``driftscape.read``.
    clusters
        The number of clusters, K.
    spatial
        Whether covariance falls with distance inside a cluster.
    nugget
        Each sample's own variance: ``"free"``, or sampling noise plus a drift of its own
        (``"sampling"``), plus one drift for all (``"shared"``) or alone (``"none"``).
    temporal
        Whether covariance also falls with the time between samples. By default it does if the sampling times help to
        predict held-out loci, beyond what the places do.
    priors
        Unnamed PyMC distributions by parameter, such as ``{"alpha2": pm.Uniform.dist(0.5, 1.5)}``.
        alphaD and alphaT are per standard deviation of distance and of time lag. ``"w"`` also takes
        an ``AncestryPrior``.
    effective_loci
        How many independent loci the data are worth. By default it is estimated.
    max_alpha2
        The top of alpha2's prior. At 1, covariance falls no more steeply than a gradient at equilibrium allows.
    original
        Fit the model as it was published: clusters need no pure samples and share no drift, the prior on
        ancestry is fixed, no locus is given less weight, and no sample is set aside.
    exact
        Use the exact likelihood however long it takes. By default, hundreds of places are joined into
        neighbourhoods, and the fit says how much that may move an ancestry.
    within
        ``"land"``, ``"sea"`` or an outline, as for ``MigrationMap``. Distances then follow the shortest way through it.

    Examples
    --------
    >>> import driftscape as ds
    >>> data = ds.simulate.admixture(clusters=2, side=3, loci=300, random_seed=1).data
    >>> fit = ds.Admixture(data, clusters=2).fit(random_seed=1, quick=True, progress=False)
    >>> list(fit.ancestry())
    ['sample', 'cluster', 'mean', 'lower', 'upper']
    """

    title = "Admixture model"
    outputs = AdmixtureFit.outputs

    def __init__(
        self,
        data: AlleleCounts,
        clusters: int = 2,
        *,
        spatial: bool = True,
        nugget: str = "free",
        temporal: bool | None = None,
        priors: Mapping[str, Any] | None = None,
        effective_loci: float | None = None,
        max_alpha2: float = 2.0,
        original: bool = False,
        exact: bool = False,
        within: Within | None = None,
    ) -> None:
        require_data(data)
        data = with_distances_within(data, within)
        require_clusters(data, clusters)
        require_choice("nugget", nugget, NUGGETS)
        if not 0 < max_alpha2 <= 2:
            raise InputError(f"max_alpha2 must be above 0 and at most 2; got {max_alpha2}.")
        counting = require_effective_loci(effective_loci)
        self.data, self.clusters, self.nugget = data, int(clusters), nugget
        self.spatial, self.effective_loci = bool(spatial), effective_loci
        self.max_alpha2, self.original, self._given_priors = float(max_alpha2), bool(original), dict(priors or {})
        self.exact = bool(exact)
        if not is_summed(data):
            fit_forecast(data, self.clusters, spatial=self.spatial, exact=self.exact).require_memory(data.name)
        self.aside, self.shaping = ([], data) if original else set_aside(data)
        if len(self.shaping.samples) < self.clusters:
            self.aside, self.shaping = [], data
        data = self.shaping
        self.temporal = bool(not original and times_matter(data) if temporal is None else temporal)
        distances, self.distance_scale = inputs.scaled_distances(data) if spatial else (None, 1.0)
        lags, self.time_scale = inputs.scaled_lags(data) if self.temporal else (None, 1.0)
        top = 2.0
        if distances is not None and data.distances is not None:
            top = inputs.highest_valid_alpha2(distances, data.name)
        sums, steadying = (inputs.sums_of(data), []) if original else steady_sums(data)
        self.parameter_names = AdmixtureProblem(sums, self.clusters, distances, lags, nugget).variables
        allowed = top if "alpha2" in self._given_priors else min(top, self.max_alpha2)
        chosen = Priors.from_user(self._given_priors, self.parameter_names, self.clusters, allowed, self.original)
        self.problem = AdmixtureProblem(
            sums, self.clusters, distances, lags, nugget, chosen, self.original, exact=self.exact
        )
        self.notices, self.warnings = inputs.data_notices(data, sums) + steadying, inputs.data_warnings(sums)
        if top < self.max_alpha2:
            self.notices.append(
                f"Your distances are not Euclidean: alpha2 is kept below {top:g}, where they are valid."
            )
        if temporal is None and not self.temporal and "time" in data.samples and data.samples["time"].nunique() > 1:
            self.notices.append(TIMES_UNUSED)
        self.notices += counting
        self.known_modes: list[Mode] | None = None
        self.known_grouping: Grouping | None = None

    @property
    def label(self) -> str:
        """A short name, such as ``spatial, K = 2``."""
        words = ["spatial" if self.spatial else "nonspatial"] + (["temporal"] if self.temporal else [])
        words.append(f"K = {self.clusters}")
        if self.nugget != "free":
            words.append(f"{self.nugget} nugget")
        return ", ".join([*words, "original"] if self.original else words)

    @property
    def settings(self) -> dict[str, Any]:
        """All that defines the model, beside its data."""
        names = ("clusters", "spatial", "temporal", "nugget", "effective_loci", "original")
        priors = {name: self.problem.priors.describe(name) for name in self.parameter_names}
        settings = {name: getattr(self, name) for name in names} | {"priors": priors}
        return settings | {"neighbourhoods": self.problem.sites.count} if self.problem.approximate else settings

    def to_pymc(self, fit: AdmixtureFit | None = None) -> pm.Model:
        """The PyMC model that has the posterior of ``fit``. Its free variables are all in a fit's ``idata``.

        Its ``alphaD_scaled`` and ``alphaT_scaled`` are on the priors' scale, and so are the copies of them named
        ``alphaD`` and ``alphaT``: divide by ``distance_scale`` and ``time_scale`` for the units of a fit.

        Its number of loci, reference samples, purity and shared drift come from a search for modes. Give a ``fit``
        of this model to have exactly those of that fit, and no search. It lacks the samples that are set aside. If a
        cluster may have no pure sample, ``w`` follows from the free ``w_relative`` and ``impurity``.
        """
        target, centre, towards = self._searched if fit is None else self._as_in(fit)
        units = {"alphaD": self.distance_scale, "alphaT": self.time_scale}
        summed = Covariance(self.shaping, self.problem.sums, self.notices, self.warnings)
        typical = free_variables(self.problem, centre)
        if len(towards):
            typical |= {"w_relative": typical.pop("w"), "impurity": -towards.min(axis=1) / (1 + IMPURITY)}
        plain = pymc_model(target.problem, target.data, target.loci, target.geometry.shared, towards)
        coordinates = None
        # They have no place for an impurity; and without references, added terms could tell the labels apart.
        if not len(towards) and (self.problem.has_references or self.clusters == 1):
            sampled = partial(ExtendedTarget, target.problem, centre, target.references)
            coordinates = FamilyCoordinates(sampled, centre, partial(free_variables, self.problem))
        return Guide(summed, typical, target.loci, units, coordinates).attached_to(plain)

    @cached_property
    def _searched(self) -> tuple[AdmixtureTarget, np.ndarray, np.ndarray]:
        fitting = self._fitting()
        with single_threaded_blas():
            found = fitting.search(0, Clock(), Progress(False))
            return fitting.target(found), found["centre"], found["towards"]

    def _as_in(self, fit: AdmixtureFit) -> tuple[AdmixtureTarget, np.ndarray, np.ndarray]:
        problem, names = self.problem, list(self.problem.sums.names)
        if (
            fit.record["settings"] != self.settings
            or list(fit.samples.index[fit.fitted_rows]) != names
            or any(
                FREE_NAMES.get(LAYER_NAMES[row], LAYER_NAMES[row]) not in fit.idata["posterior"] for row in problem.rows
            )
        ):
            raise InputError("That fit is of another model or other samples, or an earlier version saved it.")
        means, fitted = fit.idata["posterior"].to_dataset().mean(("chain", "draw")), fit.idata["fitted"]
        means = means.sel(sample=names) if "sample" in means.dims else means
        layers = np.outer([0.0, 1.0, 1.0, 0.0, 0.0], np.ones(self.clusters))
        for row in problem.rows:
            layers[row] = means[FREE_NAMES.get(LAYER_NAMES[row], LAYER_NAMES[row])]
        w = (
            means["w_relative" if "w_relative" in means else "w"].to_numpy().T
            if self.clusters > 1
            else np.ones((1, problem.n))
        )
        shared = fitted["shared"].to_numpy() if problem.shares_drift else problem.no_shared_drift
        centre = Parameters(layers, np.resize(means.get("eta", 0.0), problem.n), w, shared).flat()
        references = np.array([np.isin(names, own) for own in fit.references], bool).reshape(-1, problem.n)
        problem = with_spike(problem, purity=fit.record["purity"] or problem.priors.ancestry.purity)
        towards = np.reshape(fit.record["dilution"], (-1, self.clusters))
        return AdmixtureTarget(problem, centre, fit.effective_loci, "sample", references), centre, towards

    def starting_from(self, modes: list[Mode], grouping: Grouping | None = None) -> Self:
        """The same model, to be fitted from the modes of an earlier search: of these samples, or of their groups."""
        model = copy(self)
        model.known_modes, model.known_grouping = modes, grouping
        return model

    def of(self, data: AlleleCounts) -> "Admixture":
        """The same model of other data."""
        names = ("spatial", "nugget", "temporal", "effective_loci", "max_alpha2", "original", "exact")
        return Admixture(
            data, self.clusters, priors=self._given_priors, **{name: getattr(self, name) for name in names}
        )

    @property
    def _size(self) -> str:
        sums = self.problem.sums
        return f"{counted(len(sums.names), 'sample')} and {counted(sums.loci, 'locus', 'loci')}"

    @property
    def _fingerprint(self) -> str:
        if not self.aside:
            return self.problem.sums.fingerprint
        rows, digest = [one.sample for one in self.aside], 0
        for chunk in self.data.chunks():
            digest = zlib.crc32(np.ascontiguousarray(chunk.counts[:, rows], float), digest)
        return f"{self.problem.sums.fingerprint}{digest:08x}"

    def _fitting(self) -> "AdmixtureFitting":
        return AdmixtureFitting(self)


def require_data(data: AlleleCounts) -> None:
    require_counts(data)
    require_sample_count(data)


def require_clusters(data: AlleleCounts, clusters: object) -> None:
    if not isinstance(clusters, Integral) or int(clusters) < 1:
        raise InputError(f"The number of clusters must be a whole number, at least 1; got {clusters!r}.")
    if int(clusters) > len(data.samples):
        raise InputError(
            f"K = {clusters} is more clusters than the {len(data.samples)} samples of {data.name}. Choose a smaller K."
        )
    if int(clusters) > MAX_CLUSTERS:
        raise InputError(f"K = {clusters} is above the limit of {MAX_CLUSTERS} clusters. Choose a smaller K.")


def from_groups(
    model: Admixture, coarse: Admixture, mode: Mode, grouping: Grouping, rng: np.random.Generator, clock: Clock
) -> tuple[AdmixtureProblem, np.ndarray]:
    """The model's problem with the members of pure groups as references, and a start for it.

    With few loci, single samples would otherwise sort themselves between two clusters by their noise, wherever they
    live, and leave the solution that the groups show.
    """
    loci = count_loci(coarse.problem, mode.parameters)
    learnt = with_learnt_purity(coarse.problem, mode.parameters, loci, clock)
    of_groups = coarse.problem.split(purified(learnt, mode.parameters, loci, clock))
    w, problem = of_groups.w[:, grouping.groups], model.problem
    if problem.has_references:
        problem = problem.changed(known_pure=w >= LEAST_PURITY)
    start = first_guess(problem, 0.97 * w + 0.03 / problem.clusters, rng)
    if not (problem.bounded or problem.priors.own):  # whose bounds the groups' values might cross
        layers, _, _, shared = problem.split(start)
        layers[:], shared[:] = of_groups.layers, of_groups.shared
        layers[ALPHAD] *= model.distance_scale / coarse.distance_scale
        layers[ALPHAT] *= model.time_scale / coarse.time_scale
        layers[problem.rows] = layers[problem.rows].clip(1e-3)
        layers[ALPHA2] = layers[ALPHA2].clip(max=0.98 * problem.priors.top_alpha2)
    return problem, start


class AdmixtureFitting(Fitting[AdmixtureFit]):
    kernels = "driftscape.kernels.admixture_coordinates"
    result = AdmixtureFit

    def __init__(self, model: Admixture) -> None:
        self.model, self.problem = model, model.problem
        self._subject = Subject(**{part.name: getattr(model, part.name) for part in fields(Subject)})
        self.local = self._subject.local
        self._adjusted: AdmixtureProblem | None = None

    def trial(self) -> tuple[Target, np.ndarray]:
        problem = self.problem
        even = np.full((problem.clusters, problem.n), 1 / problem.clusters)
        start = first_guess(problem, even, np.random.default_rng(0))
        target = AdmixtureTarget(problem, start, 1.0, "sample")
        return target, target.encode(start)

    def forecast(self, cores: int, quick: bool) -> Forecast:
        model = self.model
        whole = fit_forecast(
            model.data, model.clusters, spatial=model.spatial, exact=model.exact, cores=cores, quick=quick
        )
        return replace(whole, seconds=whole.seconds - whole.opening_seconds)  # the sums are made

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        problem, modes = self._modes(np.random.default_rng(seed), clock, progress)
        problem, modes[0], anchor = anchored(problem, modes[0], clock)
        self._adjusted = self.problem.changed(adjusted=problem.adjusted)
        if problem.approximate and not clock.stopped:
            modes = [replace(mode, score=problem.without_approximation().score(mode.parameters)) for mode in modes]
        loci = self.model.effective_loci or count_loci(problem, modes[0].parameters)
        counting = f"{problem.sums.loci:,} loci count as {loci:,.0f}"
        with progress.working(f"Best score {modes[0].score:.4f} a locus; {counting}"):
            problem = with_learnt_purity(problem, modes[0].parameters, loci, clock)
            centre = find_centre(problem, modes, loci, clock)
        columns = zip(*((mode.parameters, mode.score, mode.found) for mode in modes), strict=True)
        listed = dict(zip(("modes", "scores", "found"), map(np.array, columns), strict=True))
        learnt = {"loci": np.array(loci), "purity": np.array(problem.priors.ancestry.purity)}
        learnt["references"] = references_of(problem, problem.split(centre).w)
        doubt = doubt_of_purity(problem, centre, loci) * (not clock.stopped)
        learnt["towards"] = dilution(problem.split(centre).w, doubt) if doubt.any() else np.empty((0, 0))
        return {"mode": modes[0].parameters, "centre": centre, "anchor": anchor, **learnt, **listed}

    def _modes(self, rng: np.random.Generator, clock: Clock, progress: Progress) -> tuple[AdmixtureProblem, list[Mode]]:
        """Search, unless that was done. Many samples at few places are searched as groups, which is far quicker."""
        model, modes, grouping = self.model, self.model.known_modes, self.model.known_grouping
        if modes is not None and grouping is None:
            return self.problem, list(modes)
        with progress.working(f"Searching for the best mode ({model.label})"):
            if modes is None and self.problem.n > _MOST_SEARCHED_SINGLY and not model.original:
                grouping = group_samples(model.shaping)
            if grouping is None or len(grouping.data.samples) < model.clusters:
                return self.problem, find_modes(self.problem, rng, clock)
            coarse = model.of(grouping.data)
            best = (modes or find_modes(coarse.problem, rng, clock))[0]
            problem, start = from_groups(model, coarse, best, grouping, rng, clock)
            return problem, [replace(ascend(problem, start, clock), found=best.found)]

    def target(self, found: Found) -> AdmixtureTarget:
        if self._adjusted is None:
            self._adjusted = adjusted_at(self.problem, found.get("anchor", np.empty(0)))
        problem = with_spike(self._adjusted, purity=float(found["purity"]))
        return AdmixtureTarget(problem, found["centre"], float(found["loci"]), "sample", found["references"])

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return self._subject.quantities(parameters)

    def quick_outcome(self, target: Target, found: Found, seed: int, clock: Clock) -> Outcome:
        assert isinstance(target, AdmixtureTarget)
        return approximated(target, refit_given_ancestry(target, found["centre"], clock), seed)

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        columns = zip(found["modes"], found["scores"].tolist(), found["found"].tolist(), strict=True)
        modes = [Mode(*parts) for parts in columns]
        return describe(self._subject, self.target(found), outcome, modes, found["towards"], seed, clock)

    def completed(self, tree: xr.DataTree, found: Found, outcome: Outcome, seed: int) -> xr.DataTree:
        for name, group in reported_groups(
            tree, self._subject, self.target(found), outcome, found["towards"], seed
        ).items():
            tree[name] = xr.DataTree(group)
        return tree

    def rival_difference(self, rival: np.ndarray, outcome: Outcome) -> str:
        if self.problem.clusters == 1:
            return super().rival_difference(rival, outcome)
        main = self.problem.split(outcome.draws.parameters.mean(axis=(0, 1))).w
        names = differing(self.problem.split(rival).w, main, list(self.problem.sums.names), 0)
        return f"It differs most in {listing(names, 3)}."
