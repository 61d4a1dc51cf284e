"""The result of an admixture fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from driftscape.errors import InputError
from driftscape.models.admixture import wording
from driftscape.report.parts import Figure, ReportTable
from driftscape.results.fit import CHECK_CAPTIONS, CovarianceFit, Fit
from driftscape.results.tree import Checked, CovarianceRecord
from driftscape.words import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NEARLY_PURE, _FAINT_DECAY = 0.9, 0.02
_STANDARD_ERRORS = 3.0  # about one false claim in 400, given that the error comes from 40 blocks


class AdmixtureFacts(Checked):
    score: float
    modes: list[dict[str, Any]]
    references: list[list[str]]
    purity: float | None
    approximation_shift: float | None
    set_aside: list[dict[str, str]]
    dilution: list[list[float]]
    decay_evidence: list[float]


class AdmixtureRecord(CovarianceRecord, AdmixtureFacts):
    pass


class Fall(NamedTuple):
    """The 5%, 50% and 95% points of the fall in covariance from a ``near`` distance to a ``far`` one."""

    near: float
    far: float
    lower: float
    middle: float
    upper: float
    faint: bool


class AdmixtureFit(CovarianceFit):
    """Ancestry, decay with distance, rival modes and checks, from ``Admixture.fit``."""

    outputs = (*Fit.outputs, "ancestry.csv")
    untraced = ("range",)  # the reciprocal of alphaD, with a far longer tail
    pictures = ("map", "ancestry")
    record: AdmixtureRecord

    @property
    def clusters(self) -> int:
        """The number of clusters, K."""
        return self.record["settings"]["clusters"]

    @property
    def score(self) -> float:
        """Log-likelihood per locus at the best mode, up to a constant. Higher is better."""
        return self.record["score"]

    @property
    def modes(self) -> list[dict[str, Any]]:
        """The best modes found: score, times found, and the samples that differ from the sampled one."""
        return self.record["modes"]

    @property
    def references(self) -> list[list[str]]:
        """For each cluster, the samples that are held nearly pure. Ancestries are relative to them."""
        return self.record["references"]

    @property
    def set_aside(self) -> list[dict[str, str]]:
        """The samples that did not shape the model: each ``sample``, the ``reason``, and the one it is most ``like``.

        The reasons are ``relative``, ``migrant``, ``few calls`` and ``unlike``. The last fits no cluster.
        """
        return self.record["set_aside"]

    @property
    def fitted_rows(self) -> np.ndarray:
        return np.flatnonzero(~self.samples.index.isin([one["sample"] for one in self.set_aside]))

    @property
    def odd_samples(self) -> list[dict[str, Any]]:
        """The migrants, and then the samples that the model explains badly, each with the reason in words."""
        migrants = [one for one in self.set_aside if one["reason"] == "migrant"]
        named = [{"sample": one["sample"], "misfit": None, "why": wording.why_migrant(one)} for one in migrants]
        return named + super().odd_samples

    @property
    def unsure_clusters(self) -> list[int]:
        """The clusters that may have no pure sample. Their ancestries allow for that."""
        return [int(np.argmin(row)) + 1 for row in self.record["dilution"]]

    def decays(self, cluster: int) -> bool:
        """Whether the data show isolation by distance in a cluster, beyond chance and each site's own drift."""
        evidence = self.record["decay_evidence"]
        return not self.fall_with_distance(cluster).faint and (not evidence or evidence[cluster - 1] > _STANDARD_ERRORS)

    @property
    def parameter_names(self) -> list[str]:
        return [name for name in super().parameter_names if name != "w"]

    def ancestry(self) -> pd.DataFrame:
        """Each sample's share from each cluster: columns sample, cluster, mean, lower, upper (90%).

        They are blank for a sample that fits no cluster.
        """
        index = pd.MultiIndex.from_product(
            [self.samples.index, range(1, self.clusters + 1)], names=["sample", "cluster"]
        )
        columns = ["mean", "lower", "upper"]
        values = self.summary("w")[columns].to_numpy() if self.clusters > 1 else np.ones((len(index), 3))
        return pd.DataFrame(values, index, columns).reset_index()

    def by_group(self) -> pd.DataFrame:
        """A row a group: its samples, their mean ancestry in each cluster, and how many draw over 90% on each."""
        if (groups := self.groups) is None:
            raise InputError("This fit has no groups. Name a column of the samples table with `--groups`.")
        w = pd.DataFrame(self._mean_ancestry, groups.index, range(1, self.clusters + 1))
        pure = (w > _NEARLY_PURE).groupby(groups.to_numpy(), sort=False).sum()
        means = w.groupby(groups.to_numpy(), sort=False)
        parts = [means.size().rename("samples"), means.mean().add_prefix("cluster_"), pure.add_prefix("pure_")]
        table = pd.concat(parts, axis=1).rename_axis("group")
        return table.assign(admixed=means[1].count() - pure.sum(axis=1)).reset_index()

    @property
    def _mean_ancestry(self) -> np.ndarray:
        if self.clusters == 1:
            return np.ones((len(self.samples), 1))
        return self.idata["posterior"]["w"].mean(("chain", "draw"), skipna=False).to_numpy()

    def decay(self, cluster: int, distances: ArrayLike) -> np.ndarray:
        """Draws of the part of a cluster's covariance that falls with distance, shape (draws, distances).

        Clusters are numbered from 1, and distances are in km or map units.
        """
        if not self.record["settings"]["spatial"] or cluster not in range(1, self.clusters + 1):
            raise InputError(f"This fit ({self.record['label']}) has no decay with distance in cluster {cluster!r}.")
        draws = self.idata["posterior"].to_dataset().isel(cluster=cluster - 1)
        alpha0, rate, shape = (draws[name].to_numpy().reshape(-1, 1) for name in ("alpha0", "alphaD", "alpha2"))
        return alpha0 * np.exp(-((rate * np.asarray(distances, float)) ** shape))

    def fall_with_distance(self, cluster: int) -> Fall:
        """How far a cluster's covariance falls over the sampled distances. Its range can lie far beyond them."""
        near, far = self._usual_distances
        curves = self.decay(cluster, np.array([near, far]))
        lower, middle, upper = np.quantile(curves[:, 0] - curves[:, 1], [0.05, 0.5, 0.95])
        variance = self.idata["observed_data"]["covariance"].to_numpy().diagonal().mean()
        return Fall(near, far, lower, middle, upper, bool(upper < _FAINT_DECAY * variance))

    @cached_property
    def _usual_distances(self) -> np.ndarray:
        assert self.places is not None
        distances = self.places.distances()
        return np.quantile(distances[distances > 0], [0.05, 0.95])

    def half_lives(self) -> np.ndarray:
        """For each cluster, the 5%, 50% and 95% points of the generations in which covariance is halved."""
        lags = np.log(2) / self.idata["posterior"]["alphaT"].to_numpy().reshape(-1, self.clusters)
        return np.quantile(lags, [0.05, 0.5, 0.95], axis=0).T

    def members(self) -> np.ndarray:
        """How many samples draw over 90% of their ancestry on each cluster."""
        return (self._mean_ancestry > _NEARLY_PURE).sum(axis=0)

    @property
    def comparison(self) -> Any:
        """The ``Comparison`` that chose this model, if there was one."""
        return None

    @property
    def _advice(self) -> str:
        return "so it may have too few clusters, or the wrong form; driftscape compare tries others"

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {**super().tables(), "ancestry.csv": self.ancestry()}
        return (
            tables if self.groups is None or self.clusters == 1 else tables | {"clusters_by_group.csv": self.by_group()}
        )

    def files(self) -> dict[str, bytes]:
        rows = (
            " ".join(f"{share:.6f}".replace("nan", "NA") for share in shares) + "\n" for shares in self._mean_ancestry
        )
        return {"ancestry.Q": "".join(rows).encode()}

    @property
    def picture(self) -> str:
        unstructured = self.clusters == 1 and not self.record["settings"]["spatial"]
        if self.basics and len(self.basics.explained) and (unstructured or (self.clusters == 1 and not self._mappable)):
            return "components"
        return super().picture

    @property
    def _mappable(self) -> bool:
        return self.places is not None and self.places.coordinates is not None

    def report_tables(self) -> list[ReportTable]:
        if self.clusters == 1:
            return super().report_tables()
        modes = pd.DataFrame(self.modes)[["score", "times_found", "sampled", "samples_that_differ"]]
        modes["score"] = modes["score"].map("{:.4f}".format)  # rivals differ in the last of these digits
        modes["samples_that_differ"] = modes["samples_that_differ"].map(lambda names: listing(names, 3))
        frames = {"Modes": modes.rename(columns=lambda name: name.replace("_", " ")), "Ancestry": self.ancestry()}
        if self.groups is not None:
            frames = {"Clusters by group": self.by_group().rename(columns=lambda name: name.replace("_", " "))} | frames
        own = [ReportTable(title, wording.NOTES[title], frame) for title, frame in frames.items()]
        return own + super().report_tables()

    def facts(self) -> dict[str, Any]:
        contributions = self.idata["fitted"]["contribution"].to_numpy()
        own = {"score": self.score, "modes": self.modes, "references": self.references, "contributions": contributions}
        return super().facts() | own | {"set_aside": self.set_aside, "unsure_clusters": self.unsure_clusters}

    def _paragraphs(self) -> list[str]:
        first = " ".join(
            filter(None, [wording.headline(self), wording.set_aside(self.set_aside, self.clusters), self.failed_check])
        )
        return [first, *wording.answer(self), self._adequacy]

    def methods(self) -> tuple[str, list[str]]:
        return wording.methods(self)

    def figures(self) -> list[Figure]:
        places, mixed = self.places, self.clusters > 1
        drawn = {
            "map": self._mappable and self.plot_map,
            "ancestry": mixed and self.plot_ancestry,
            "covariance": places and self.plot_covariance,
            "predictive": places and self.plot_predictive,
            "residuals": self.plot_residuals,
        }
        return self._figures(drawn, CHECK_CAPTIONS | wording.captions(self))

    def plot_ancestry(self, **options: Any) -> "Axes":
        """Ancestry bars with intervals; see ``driftscape.plots.ancestry_bars``."""
        from driftscape.models.admixture.figures import ancestry_bars

        return ancestry_bars(self, **options)

    def plot_map(self, **options: Any) -> "Axes":
        """Ancestry pies on a map, or with one cluster its gradient; see ``driftscape.plots.ancestry_map``."""
        from driftscape.models.admixture.figures import ancestry_map

        return ancestry_map(self, **options)

    def plot_covariance(self, **options: Any) -> "Axes":
        """Covariance against distance; see ``driftscape.plots.covariance``."""
        from driftscape.models.admixture.figures import covariance

        return covariance(self, **options)
