"""The priors of the admixture model: the defaults, and the user's own PyMC distributions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from driftscape.errors import InputError, require_choice
from driftscape.inference.priors import OwnPrior


@dataclass(frozen=True)
class DefaultPrior:
    """A half-normal, or a uniform from zero. The PyMC model, the tuned density and the printed text all use it."""

    family: Literal["HalfNormal", "Uniform"]
    scale: float

    @property
    def text(self) -> str:
        return f"HalfNormal({self.scale:g})" if self.family == "HalfNormal" else f"Uniform(0, {self.scale:g})"

    @property
    def upper(self) -> float:
        return float("inf") if self.family == "HalfNormal" else self.scale

    @property
    def precision(self) -> float:
        """Minus the second derivative of the log-density."""
        return self.scale**-2 if self.family == "HalfNormal" else 0.0

    @property
    def distribution(self) -> Any:
        import pymc as pm

        return pm.HalfNormal.dist(self.scale) if self.family == "HalfNormal" else pm.Uniform.dist(0, self.scale)


@dataclass(frozen=True)
class AncestryPrior:
    """A flat prior on ancestry, plus a narrow heap where a cluster is absent.

    The density is proportional to the product over clusters of
    ``1 + purity * nearness / (w + nearness) ** 2``.

    Attributes
    ----------
    purity
        Mass of each heap, against one for the flat part. Zero gives Dirichlet(1).
    nearness
        Width of the heap: the ancestry that counts as none.
    """

    purity: float = 1.0
    nearness: float = 0.005

    def __post_init__(self) -> None:
        if not (0 <= self.purity < 1e6 and 0 < self.nearness < 1):
            raise InputError(f"{self}: purity must be at least 0, and nearness between 0 and 1.")


@dataclass(frozen=True, eq=False)
class Priors:
    """The default priors, less those replaced in ``own``. With ``learns_purity``, the data may raise the purity."""

    own: dict[str, OwnPrior] = field(default_factory=dict)
    ancestry: AncestryPrior = field(default_factory=AncestryPrior)
    top_alpha2: float = 2.0
    learns_purity: bool = False

    @classmethod
    def from_user(
        cls, given: Mapping[str, Any], names: list[str], clusters: int, top_alpha2: float, original: bool = False
    ) -> "Priors":
        """Check the user's priors against the parameters that the model has."""
        own, ancestry = {}, AncestryPrior()
        learns_purity = clusters > 1 and not original and "w" not in given
        if learns_purity:  # or the many heaps of a large K would add up to a visible share
            ancestry = AncestryPrior(nearness=round(ancestry.nearness * min(1, 2 / (clusters - 1)), 5))
        for name, prior in given.items():
            require_choice("The name of a prior in this model", name, names)
            if name == "w" and isinstance(prior, AncestryPrior):
                ancestry = prior
            elif name == "w":
                own[name] = OwnPrior.on_simplex(name, prior, clusters)
            else:
                own[name] = OwnPrior.on_interval(name, prior, 0.0, top_alpha2 if name == "alpha2" else float("inf"))
        return cls(own, ancestry, top_alpha2, learns_purity)

    def default(self, name: str) -> DefaultPrior:
        return DefaultPrior("Uniform", self.top_alpha2) if name == "alpha2" else DefaultPrior("HalfNormal", 1.0)

    def support(self, name: str) -> tuple[float, float]:
        if name in self.own:
            return self.own[name].lower, self.own[name].upper
        return 0.0, self.default(name).upper

    def precision(self, name: str) -> float:
        """Roughly how much the prior alone narrows a parameter."""
        return self.own[name].precision if name in self.own else 1.0

    def describe(self, name: str) -> str:
        if name in self.own:
            return self.own[name].text
        if name == "w":
            return repr(self.ancestry) + (", with purity raised if most samples are pure" if self.learns_purity else "")
        return self.default(name).text
