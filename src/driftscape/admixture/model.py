"""The spatial admixture model, as users meet it."""

import zlib
from collections.abc import Mapping
from html import escape
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from driftscape.admixture import inputs
from driftscape.admixture.centre import count_loci
from driftscape.admixture.priors import Priors
from driftscape.admixture.problem import LAYER_NAMES, NUGGETS, Problem
from driftscape.admixture.search import Mode, find_modes
from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError, counted, require_choice
from driftscape.progress import Progress
from driftscape.sampling.clock import Clock, single_threaded_blas
from driftscape.sampling.run import Plan, seed_from
from driftscape.wishart.blocks import require_sample_count

if TYPE_CHECKING:
    import pymc as pm

    from driftscape.admixture.result import AdmixtureFit

MAX_CLUSTERS = 12


class Admixture:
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
        Whether covariance also falls with the time between samples.
    priors
        Unnamed PyMC distributions by parameter, such as ``{"alpha2": pm.Uniform.dist(0.5, 1.5)}``.
        alphaD and alphaT are per standard deviation of distance and of time lag. ``"w"`` also takes
        an ``AncestryPrior``.
    effective_loci
        How many independent loci the data are worth. By default it is estimated.

    Examples
    --------
    >>> data = driftscape.simulate.admixture(clusters=2, random_seed=1).data  # doctest: +SKIP
    >>> driftscape.Admixture(data, clusters=2).fit(random_seed=1).ancestry()  # doctest: +SKIP
    """

    def __init__(
        self,
        data: AlleleCounts,
        clusters: int = 2,
        *,
        spatial: bool = True,
        nugget: str = "free",
        temporal: bool = False,
        priors: Mapping[str, Any] | None = None,
        effective_loci: float | None = None,
    ) -> None:
        require_data(data)
        require_clusters(data, clusters)
        require_choice("nugget", nugget, NUGGETS)
        if effective_loci is not None and not 0 < effective_loci < np.inf:
            raise InputError(f"effective_loci must be above 0; got {effective_loci}.")
        self.data, self.clusters, self.nugget = data, int(clusters), nugget
        self.spatial, self.temporal, self.effective_loci = bool(spatial), bool(temporal), effective_loci
        distances, self.distance_scale = inputs.scaled_distances(data) if spatial else (None, 1.0)
        lags, self.time_scale = inputs.scaled_lags(data) if temporal else (None, 1.0)
        top = 2.0
        if distances is not None and data.distances is not None:
            top = inputs.highest_valid_alpha2(distances, data.name)
        sums = inputs.sums_of(data)
        form = Problem(sums, self.clusters, distances, lags, nugget)
        self.parameter_names = (
            ["w"] * (clusters > 1) + [LAYER_NAMES[row] for row in form.rows] + ["eta"] * (form.nuggets > 0)
        )
        chosen = Priors.from_user(priors or {}, self.parameter_names, self.clusters, top)
        self.problem = Problem(sums, self.clusters, distances, lags, nugget, chosen)
        self.notices, self.warnings = inputs.data_notices(data, sums), inputs.data_warnings(sums)
        if top < 2:
            self.notices.append(
                f"Your distances are not Euclidean: alpha2 is kept below {top:g}, where they are valid."
            )
        if effective_loci is not None:
            self.notices.append(f"The effective number of loci was set to {effective_loci:,g}, not estimated.")
        self._loci_used = effective_loci

    @property
    def label(self) -> str:
        """A short name, such as ``spatial, K = 2``."""
        words = ["spatial" if self.spatial else "nonspatial"] + ["temporal"] * self.temporal
        return ", ".join([*words, f"K = {self.clusters}"] + [f"{self.nugget} nugget"] * (self.nugget != "free"))

    @property
    def settings(self) -> dict[str, Any]:
        """All that defines the model, beside its data."""
        names = ("clusters", "spatial", "temporal", "nugget", "effective_loci")
        priors = {name: self.problem.priors.describe(name) for name in self.parameter_names}
        return {**{name: getattr(self, name) for name in names}, "priors": priors}

    @property
    def identity(self) -> dict[str, Any]:
        """Tells this model of these data from any other, so that saved work is reused only where it fits."""
        own = b"" if self.data.distances is None else self.data.distances.round(8).tobytes()
        samples = zlib.crc32(self.data.samples.to_csv(float_format="%.10g").encode() + own)
        return {"data": f"{self.problem.sums.fingerprint}{samples:08x}", **self.settings}

    def to_pymc(self) -> "pm.Model":
        """The plain PyMC model whose posterior ``fit`` samples.

        Its alphaD and alphaT are on the priors' scale: divide by ``distance_scale`` and ``time_scale``
        for the units of a fit. Its number of loci is that of the last fit; before any, the search for
        modes is run to estimate it, unless ``effective_loci`` was given.
        """
        from driftscape.admixture.pymc_model import pymc_model

        if self._loci_used is None:
            with single_threaded_blas():
                best = find_modes(self.problem, np.random.default_rng(0), Clock())[0]
                self._loci_used = count_loci(self.problem, best.parameters)
        return pymc_model(self.problem, self._loci_used)

    def fit(
        self,
        *,
        random_seed: int | None = None,
        quick: bool = False,
        max_minutes: float = 30.0,
        cores: int | None = None,
        chains: int = 4,
        draws: int = 250,
        thin: bool = True,
        checkpoint: str | Path | None = None,
        modes: list[Mode] | None = None,
        progress: bool | Progress = True,
    ) -> "AdmixtureFit":
        """Find the best mode, and sample until converged, out of time or interrupted.

        Parameters
        ----------
        random_seed
            The same seed gives the same fit on any number of cores.
        quick
            Make a Laplace approximation in place of sampling.
        max_minutes
            The time budget, compilation aside.
        cores, chains
            By default all cores are used. Fewer than 4 chains never count as converged.
        draws
            The least number of draws a chain.
        thin
            Keep every second draw whenever a chain passes 4,000 (or ``draws``), to bound memory.
        checkpoint
            A file in which an unfinished fit is kept, and from which the same fit carries on.
        modes
            The result of an earlier search, such as ``compare`` makes, to use in place of a new one.
        progress
            Whether to report on standard error.
        """
        from driftscape.admixture.fitting import fit_model

        plan = Plan(seed_from(random_seed), chains, draws, thin)
        path = None if checkpoint is None else Path(checkpoint)
        fit = fit_model(self, plan, Clock(max_minutes, cores), Progress.of(progress), quick, path, modes)
        self._loci_used = fit.effective_loci
        return fit

    def __repr__(self) -> str:
        sums = self.problem.sums
        size = f"{counted(len(sums.names), 'sample')} and {counted(sums.loci, 'locus', 'loci')}"
        priors = [f"  {name} ~ {text}" for name, text in self.settings["priors"].items()]
        return "\n".join([f"Admixture model ({self.label}) of {size}", *priors])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def require_data(data: object) -> None:
    if not isinstance(data, AlleleCounts):
        raise InputError(
            f"data must be allele counts, not {type(data).__name__}: use driftscape.read(FILE, samples=TABLE), "
            "or AlleleCounts.from_arrays."
        )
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
