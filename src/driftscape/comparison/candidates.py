"""The models of a comparison, on the data as they are compared and as they are finally fitted."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from driftscape.clock import Clock, single_threaded_blas
from driftscape.data.counts import AlleleCounts
from driftscape.errors import InputError
from driftscape.inference.held_out import added_noise
from driftscape.inference.target import matching
from driftscape.models.admixture.grouping import TIMES_UNUSED, Grouping, group_samples
from driftscape.models.admixture.model import MAX_CLUSTERS, Admixture, require_data
from driftscape.models.admixture.problem import AdmixtureProblem, reordered
from driftscape.models.admixture.search import Mode, ascend, distinct
from driftscape.models.base import Guide, Model
from driftscape.models.connected import MOST_CONNECTED, Connected, Kind
from driftscape.progress import Progress
from driftscape.stats.aside import Aside, keeping_all, set_aside
from driftscape.stats.covariance import Covariance, covariance
from driftscape.stats.screening import without_linked_blocks

_FIRST_ROUND = 3  # the K that are always tried: two, and one more to show whether two are enough
_EQUILIBRIUM_ALPHA2 = 1.0
"""No gradient at equilibrium is steeper. With more, one spatial cluster imitates populations in their own areas."""

_FEWEST_SITES: dict[Kind, int] = {"sites": 2, "gradient": 3, "uneven": 4}  # with fewer, the one before can do as much


@runtime_checkable
class Scorable(Protocol):
    """A model of the covariance between samples."""

    data: AlleleCounts
    summed: Any

    @property
    def label(self) -> str: ...

    def held_out(self, dealt: np.ndarray, seed: int, clock: Clock) -> np.ndarray:
        """Each block's log-likelihood at the mode of the other folds."""


def as_compared(model: Any, data: AlleleCounts | None) -> Admixture | Scorable:
    """One of the user's models, with a bare PyMC model wrapped."""
    pymc = sys.modules.get("pymc")
    if pymc and isinstance(model, pymc.Model):
        from driftscape.models.custom.model import CustomModel

        if data is None and not Guide.of(model):
            raise InputError("To compare a PyMC model, give the data too: driftscape.compare(data, models=...).")
        model = CustomModel(model, None if Guide.of(model) or data is None else covariance(data))
    if isinstance(model, Admixture) or (isinstance(model, Scorable) and isinstance(model.summed, Covariance)):
        return model
    raise InputError("models must be a list or a dict of Admixture models, or of PyMC models of driftscape.covariance.")


def other_scores(
    models: Mapping[str, Scorable], dealt: np.ndarray, seed: int, clock: Clock, progress: Progress
) -> xr.DataArray:
    """The nominal held-out score of each block, for the models that finished in time. They run on this machine."""
    found = {}
    for name, model in models.items():
        if not clock.stopped:
            with single_threaded_blas(), progress.working(f"Scoring {name} on the same folds"):
                found[name] = model.held_out(dealt, seed, clock)
            if clock.stopped:
                del found[name]
    values = np.reshape(list(found.values()), (len(found), len(dealt)))
    return xr.DataArray(values, {"other": np.array(list(found), str), "block": np.arange(len(dealt))})


@dataclass
class Candidates:
    """Models by name. With ``make``, more can be added, from their number of clusters and whether they are spatial.

    They are of the ``shaping`` samples, which are the ``data`` less those set ``aside``; or else of groups of those.
    """

    data: AlleleCounts
    aside: list[Aside]
    shaping: AlleleCounts
    grouping: Grouping | None = None
    compared: dict[str, Admixture] = field(default_factory=dict)
    make: Callable[[int, bool], Admixture] | None = None
    rises: bool = False
    others: dict[str, Scorable] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @property
    def shaping_rows(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.data.samples)), [one.sample for one in self.aside])

    @property
    def rows(self) -> np.ndarray:
        """For each sample, the row that stands for it in the models. One that is set aside has that of its like."""
        rows, shaping = np.empty(len(self.data.samples), int), self.shaping_rows
        rows[shaping] = self.grouping.groups if self.grouping else np.arange(len(shaping))
        for one in self.aside:
            rows[one.sample] = rows[one.like]
        return rows

    @property
    def free_nuggets(self) -> bool:
        """Whether every model can take up any noise that is added to the samples."""
        problems = [model.problem for model in self.compared.values()]
        return not (self.others or any(one.bounded or one.original or "eta" in one.priors.own for one in problems))

    @property
    def most_clusters(self) -> int:
        """A cluster shows only in what two samples share."""
        return max(2, min(MAX_CLUSTERS, (self.rows.max() + 1) // 2))

    def add(self, shapes: Sequence[tuple[int, bool]]) -> list[Admixture]:
        assert self.make is not None
        added = [self.make(clusters, spatial) for clusters, spatial in shapes]
        self.compared |= {model.label: model for model in added}
        return added

    def final(self, name: str, modes: list[Mode], clock: Clock) -> Admixture:
        """A model on all samples, to be fitted from the modes that the comparison found."""
        model = self.compared[name]
        if self.free_nuggets:
            with single_threaded_blas():
                modes = _without_noise(model.problem, modes[:1] if self.grouping else modes, clock)
        final = (model.of(self.data) if self.make and model.data is not self.data else model).starting_from(
            modes, self.grouping
        )
        final.notices = [*final.notices, *self.notices]
        return final


def _without_noise(problem: AdmixtureProblem, modes: list[Mode], clock: Clock) -> list[Mode]:
    """The modes of the data as they are, from those of the data with noise added. Clusters keep their numbers."""

    def climbed(mode: Mode) -> Mode:
        start = mode.parameters.copy()
        eta = problem.split(start).eta
        eta[:] = np.maximum(eta - added_noise(problem.sums), 0.05 * eta)
        return replace(ascend(problem, start, clock), found=mode.found)

    found = distinct(problem, clock.map(climbed, modes))
    order = matching(problem.split(found[0].parameters).w[None], problem.split(modes[0].parameters).w)[0]
    return [replace(mode, parameters=reordered(problem.split(mode.parameters), order).flat()) for mode in found]


def standard_candidates(
    data: AlleleCounts, max_clusters: int | None, temporal: bool | None, priors: Mapping[str, Any], form: dict[str, Any]
) -> Candidates:
    """Nonspatial and spatial models for each K."""
    require_data(data)
    if not form["original"]:
        data, form = without_linked_blocks(data), {**form, "max_alpha2": _EQUILIBRIUM_ALPHA2}
    fullest = Admixture(data, max_clusters or 2, temporal=temporal, priors=priors, **form)
    if "w" in fullest.problem.priors.own and max_clusters != 2:
        raise InputError("A PyMC prior on w fits one K only. Use an AncestryPrior, or pass models.")
    if not fullest.aside and not form["original"] and set_aside(data)[0]:  # too few would be left for so many clusters
        data = keeping_all(data)
    shaping = fullest.shaping if fullest.aside else data
    grouping = None if form["original"] else group_samples(shaping)
    if grouping and len(grouping.data.samples) < (max_clusters or 1):
        grouping = None
    compared = grouping.data if grouping else shaping

    def make(clusters: int, spatial: bool) -> Admixture:
        shape = {"spatial": spatial, "temporal": fullest.temporal, **form}
        names = Admixture(compared, clusters, **shape).parameter_names
        return Admixture(compared, clusters, priors={name: priors[name] for name in priors if name in names}, **shape)

    notices = [*(grouping.notices if grouping else []), *({TIMES_UNUSED} & set(fullest.notices))]
    candidates = Candidates(data, fullest.aside, shaping, grouping, make=make, rises=not max_clusters, notices=notices)
    most = max_clusters or min(_FIRST_ROUND, candidates.most_clusters)
    candidates.add([(clusters, spatial) for spatial in (False, True) for clusters in range(1, most + 1)])
    return candidates


def users_candidates(data: AlleleCounts | None, models: Sequence[Any] | Mapping[str, Any]) -> Candidates:
    """The user's models as they are, and the model without structure, from which gains are measured."""
    listed = list(models.values() if isinstance(models, Mapping) else models)
    if not listed:
        raise InputError("models must be a list or a dict of at least one model.")
    data = data or next((model.data for model in listed if isinstance(model, Model)), None)
    compared = [as_compared(model, data) for model in listed]
    names = list(models) if isinstance(models, Mapping) else [model.label for model in compared]
    if len(set(names)) < len(names):
        raise InputError("Two of the models have one label. Pass them as a dict, with a name for each.")
    named = {name: model for name, model in zip(names, compared, strict=True) if isinstance(model, Admixture)}
    others = {name: model for name, model in zip(names, compared, strict=True) if not isinstance(model, Admixture)}
    original, data = any(model.original for model in list(named.values())[:1]), data or compared[0].data
    if others and not original and set_aside(data)[0]:  # a PyMC model is of all the samples
        data, named = keeping_all(data), {name: model.of(keeping_all(model.data)) for name, model in named.items()}
    baseline = Admixture(data, 1, spatial=False, temporal=False, original=original)
    sums = {name: model.problem.sums for name, model in named.items()}
    for name, own in (sums | {name: model.summed.blocks for name, model in others.items()}).items():
        if own.fingerprint != baseline.problem.sums.fingerprint:
            raise InputError(
                f'The model "{name}" is of different data (other samples, loci or counts), so its scores cannot be '
                "compared. Build every model on the same data, and with the same value of original."
            )
    if not any(model.clusters == 1 and not model.spatial and not model.temporal for model in named.values()):
        named = {baseline.label: baseline, **named}
    return Candidates(data, baseline.aside, baseline.shaping, compared=named, others=others)


class ScoredRival(NamedTuple):
    model: Connected
    blocks: np.ndarray


def rivals_of(like: Admixture, dealt: np.ndarray, clock: Clock, progress: Progress) -> list[ScoredRival]:
    """From the simplest to the richest; none if the time runs out."""
    data = like.shaping
    assert data.places is not None
    if len(data.samples) > MOST_CONNECTED:
        return []
    times = data.samples["time"].to_numpy(float) if like.temporal else None
    models = [Connected(kind, data.places.distances(), times) for kind in _FEWEST_SITES]
    with single_threaded_blas(), progress.working("Scoring sites that differ, a gradient and an uneven range"):
        rivals = [
            ScoredRival(model, model.scored(like.problem.sums, dealt, clock))
            for model in models
            if model.sites.max() + 1 >= _FEWEST_SITES[model.kind]
        ]
    return [] if clock.stopped else rivals
