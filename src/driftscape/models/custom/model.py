"""A user's own PyMC model, as the shared machinery meets it."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist

from driftscape.clock import Clock
from driftscape.errors import InputError
from driftscape.inference.compiling import NO_EVIDENCE, CompiledModel, Evidence
from driftscape.models.base import Model, require_effective_loci
from driftscape.models.custom.fitting import CustomFitting
from driftscape.models.custom.result import CustomFit
from driftscape.models.guide import Guide
from driftscape.ops.wishart import ProjectedWishart
from driftscape.stats.covariance import Covariance, Reduction
from driftscape.stats.frequencies import Maps
from driftscape.stats.observed import centred
from driftscape.words import counted, listing

type Start = Mapping[str, Any]


class CustomModel(Model[CustomFit]):
    """Any PyMC model whose likelihood is one of ``driftscape.distributions``.

    Parameters
    ----------
    model
        The ``pm.Model``. Its free variables must be continuous.
    summed
        What its observed variable was made from: ``driftscape.covariance(data)``, ``driftscape.lattice.maps(data)``,
        ``driftscape.star.maps(data)`` or ``driftscape.field.site_counts(data)``. A model from ``to_pymc`` needs none.
    name
        What the report and a comparison call it.
    starts
        Values of some free variables, by name, from which the search climbs; or a list of such. By default it climbs
        from several points around PyMC's initial one.
    clusters
        Free variables whose last axis is a cluster with an arbitrary label, such as ``["w", "alpha0", "mu"]``. Each
        draw's labels are matched on the first, and the others follow.
    curvature
        A function that gives the Fisher information of one locus, in place of differences of the gradient. It gets
        one vector of PyMC's transformed values, in the order of ``model.value_vars``, and returns a matrix.
    effective_loci
        How many independent loci the data are worth. By default it is estimated.
    """

    title = "Your model"
    outputs = CustomFit.outputs

    def __init__(
        self,
        model: pm.Model,
        summed: Reduction | None = None,
        *,
        name: str | None = None,
        starts: Start | Sequence[Start] | None = None,
        clusters: Sequence[str] = (),
        curvature: Callable[[np.ndarray], np.ndarray] | None = None,
        effective_loci: float | None = None,
    ) -> None:
        if not isinstance(model, pm.Model):
            raise InputError(f"model must be a pm.Model, not {type(model).__name__}. Our own have a fit method.")
        self.guide = Guide.of(model)
        self.summed = self._reduction(summed)
        self.data, self.warnings = self.summed.data, list(self.summed.warnings)
        self.notices = [*self.summed.notices, *require_effective_loci(effective_loci)]
        self.model, self.name, self.effective_loci = model, name or "your model", effective_loci
        self.clusters, self.curvature = list(clusters), curvature
        self.compiled = CompiledModel(model, _observed_variable(model, self.summed), as_pymc=curvature is not None)
        if effective_loci and self.compiled.observed is None:
            raise InputError("effective_loci applies to a model of driftscape.covariance, or of maps.")
        self._require_clusters()
        given = [starts] if isinstance(starts, Mapping) else list(starts or ())
        self.starts = [self.compiled.flat(start) for start in given]

    def _reduction(self, summed: object) -> Reduction:
        if self.guide and (summed is None or getattr(summed, "data", summed) is self.guide.summed.data):
            return self.guide.summed
        if self.guide or not isinstance(summed, Reduction):
            raise InputError(
                "Give the model with the reduction that its observed variable was made from, as in "
                "driftscape.fit(model, driftscape.covariance(data)). A model from to_pymc needs none."
            )
        return summed

    def _require_clusters(self) -> None:
        shapes = {variable.name: variable.shape for variable in self.compiled.variables}
        if unknown := [name for name in self.clusters if name not in shapes]:
            raise InputError(f"clusters names {listing(unknown)}, which is no free variable of the model.")
        if len({shapes[name][-1:] or None for name in self.clusters}) > 1 or () in map(shapes.get, self.clusters):
            raise InputError(f"The last axis of each of {listing(self.clusters)} must be the clusters.")
        if self.clusters and self.curvature:
            raise InputError(
                "Give clusters or curvature, not both: PyMC's transform of shares has no axis to match on."
            )

    def evidence(self, loci: float) -> Evidence:
        """The data, counted as so many loci."""
        if isinstance(self.summed, Covariance):
            return Evidence(self.summed.matrix, np.array([float(loci)]))
        if isinstance(self.summed, Maps):
            return Evidence(self.summed.values, np.full(self.summed.loci, loci / self.summed.loci))
        return NO_EVIDENCE

    def held_out(self, dealt: np.ndarray, seed: int, clock: Clock) -> np.ndarray:
        """Each block's log-likelihood at the mode of the other folds, for ``driftscape.compare``."""
        return self._fitting().held_out(dealt, seed, clock)

    @property
    def label(self) -> str:
        """The model's name."""
        return self.name

    @property
    def settings(self) -> dict[str, Any]:
        """All that defines the model, beside its data."""
        priors = {rv.name: str_for_dist(rv).partition(" ~ ")[2] for rv in self.model.free_RVs}
        likelihoods = {
            rv.name: rv.owner.op._print_name[0].removeprefix("CustomDist_") for rv in self.model.observed_RVs
        }
        return {"name": self.name, "effective_loci": self.effective_loci, "likelihoods": likelihoods, "priors": priors}

    def to_pymc(self) -> pm.Model:
        """The model as it was given."""
        return self.model

    @property
    def _size(self) -> str:
        return f"{counted(len(self.data.samples), 'sample')} and {counted(self.summed.loci, 'locus', 'loci')}"

    @cached_property
    def _fingerprint(self) -> str:
        """Any change to the model or its data changes its gradient at a point."""
        target, point = self._fitting().trial()
        nudged = target.inside(point + 0.01 * np.sin(np.arange(len(point))), 0.01)
        return f"{zlib.crc32(' '.join(f'{slope:.7g}' for slope in target.density(nudged)[1]).encode()):08x}"

    def _fitting(self) -> CustomFitting:
        return CustomFitting(self)


def _observed_variable(model: pm.Model, summed: Reduction) -> Any | None:
    """The variable that holds the reduced data; None if the likelihood is to be taken as it is."""
    if not model.observed_RVs and not model.potentials:
        raise InputError("The model has no observed variable, so the data would have no effect.")
    if not isinstance(summed, Covariance | Maps):
        return None
    is_maps = isinstance(summed, Maps)
    expected = summed.values if isinstance(summed, Maps) else summed.matrix
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv].eval(mode="FAST_COMPILE")
        suits = value.shape == expected.shape and (is_maps or isinstance(rv.owner.op, ProjectedWishart))
        if suits and np.allclose(value if is_maps else centred(value), expected, atol=1e-6):
            return rv
    wanted = "ProjectedWishart with observed=summed.matrix"
    if is_maps:
        wanted = "LatticeField or STARField with observed=summed.values, which must then have no missing values"
    raise InputError(f"The model does not observe these data ({summed.data.name}). It needs a {wanted}.")


def fit(model: pm.Model, summed: Reduction | None = None, **options: Any) -> CustomFit:
    """Fit your own PyMC model with the search, effective loci, sampler, verdict and report that ours have.

    The options are those of ``CustomModel`` (``name``, ``starts``, ``clusters``, ``curvature``, ``effective_loci``)
    and of ``Model.fit`` (``random_seed``, ``quick``, ``max_minutes``, ``checkpoint`` and so on).
    """
    names = ("name", "starts", "clusters", "curvature", "effective_loci")
    own = {name: options.pop(name) for name in names if name in options}
    return CustomModel(model, summed, **own).fit(**options)
