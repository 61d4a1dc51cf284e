"""The Beta random field, as users meet it."""

import zlib
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from driftscape.clock import Clock, single_threaded_blas
from driftscape.data.counts import AlleleCounts, require_counts
from driftscape.data.request import split_names
from driftscape.errors import InputError
from driftscape.inference.outcome import Outcome
from driftscape.inference.target import Target
from driftscape.models.base import AlreadyReduced, Fitting, Found, Guide, Model
from driftscape.models.describing import Description
from driftscape.models.field.describing import describe, quantities
from driftscape.models.field.problem import (
    BetweenLoci,
    CellLayout,
    FieldProblem,
    coords_of,
    field_priors,
    free_variables,
    standardised,
    visits_apart,
)
from driftscape.models.field.result import BetaFieldFit
from driftscape.models.field.survey import MAX_FIELD_CELLS, SPECIES, join_species, survey_of
from driftscape.models.field.target import FieldTarget, find_typical, first_guess
from driftscape.progress import Progress
from driftscape.stats.aside import one_of_each_family
from driftscape.theory.beta import SMOOTHNESS_LIMITS
from driftscape.words import counted

if TYPE_CHECKING:
    import pymc as pm

MAX_CORRELATED_CELLS, MAX_CORRELATED_LOCI = 1000, 40
_MOST_LKJ_LOCI, _FACTORS = 10, 2


class BetaField(Model[BetaFieldFit]):
    """Allele-frequency surfaces with Beta marginals, fitted to counts with the exact likelihood.

    Parameters
    ----------
    data
        Allele counts with coordinates, from ``driftscape.read``; or a dictionary of them by species.
    spacing
        Bin the sites into square cells of this side, in km or the unit of x and y.
    smoothness
        The Matern's, from 0.25 to 5, or ``"free"``. At 0.5 correlation falls exponentially.
    nugget
        The share of latent variance that is a site's own: ``"free"``, ``"none"``, or a number below 1.
    inbreeding
        The correlation of a diploid's two copies within a site: a number below 1, or ``"free"``.
        Anything but 0 needs the genotypes of individuals. By default it is free if the data are those, and else 0.
    alleles
        The alleles to map, each as ``"LOCUS=ALLELE"``, or by its name alone for every locus that has it. By default
        the first of two, which in a VCF is REF, and the commonest of more.
    covariates
        Numeric columns of the samples table, on which the logit of each locus's mean depends.
    correlated
        Estimate the correlation between the surfaces of the loci, which are otherwise independent.
    separate
        Give each locus its own F, range and nugget. Implies ``correlated``.
    species
        A column of the samples table. Each species has its own surfaces, F, range and nugget, and may
        be sampled at its own sites. Implies ``correlated``.
    factors
        Let the correlations come from so many factors. By default up to 10 loci have an LKJ prior
        (``factors=0``), and more have 2 factors.
    priors
        Unnamed PyMC distributions by parameter, such as ``{"range": pm.Gamma.dist(4, 0.1)}``. That on
        ``coefficient`` is for one standard deviation of a covariate.

    Examples
    --------
    >>> import driftscape as ds
    >>> data = ds.simulate.field(sites=10, loci=2, random_seed=1).data
    >>> len(ds.BetaField(data).fit(random_seed=1, quick=True, progress=False).predict([[50, 50]]))
    2
    """

    title = "Beta field"
    outputs = BetaFieldFit.outputs

    def __init__(
        self,
        data: AlleleCounts | Mapping[str, AlleleCounts],
        *,
        spacing: float | None = None,
        smoothness: float | str = 0.5,
        nugget: float | str = "free",
        inbreeding: float | str = "auto",
        alleles: Sequence[str] | str | None = None,
        covariates: Sequence[str] | str | None = None,
        correlated: bool = False,
        separate: bool = False,
        species: str | None = None,
        factors: int | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(data, Mapping):
            data, species = join_species(data), SPECIES
        require_counts(data)
        fixed = {
            **_fixed("smoothness", smoothness, *SMOOTHNESS_LIMITS),
            **_fixed("nugget", 0 if nugget == "none" else nugget, 0, 0.999),
            **_fixed("inbreeding", 0 if inbreeding == "auto" else inbreeding, 0, 0.999),
        }
        self.data, self.spacing, self.species, self.separate = data, spacing, species, bool(separate)
        names = [split_names(given) if given is not None and len(given) else [] for given in (covariates, alleles)]
        joint = bool(correlated or separate or species or factors)
        # Without a nugget, two visits to a site could not differ.
        most_cells = 0 if fixed.get("nugget") == 0 else MAX_CORRELATED_CELLS if joint else MAX_FIELD_CELLS
        self.survey = survey = survey_of(one_of_each_family(data), spacing, names[0], species, names[1], most_cells)
        self.notices, self.warnings = survey.notices, []
        paired = 2 * (survey.tallies.both + survey.tallies.neither + survey.tallies.mixed).sum()
        if inbreeding == "auto" and paired > survey.sizes.sum() / 2:
            del fixed["inbreeding"]
        if fixed.get("inbreeding") != 0:
            self._require_genotypes(paired)
        between = self._between(factors) if joint else None
        groups, labels = pd.factorize(survey.loci.index if separate else survey.loci["species"])
        self.group_names = list(labels)
        distances, at_sites = survey.places.distances(), survey.covariates.to_numpy(float)
        standard = standardised(at_sites, at_sites, survey.spreads)
        layout = CellLayout.of(survey.sizes > 0, bool(between), groups, visits_apart(distances), standard)
        free = [name for name in ("F", "range", "nugget", "smoothness", "inbreeding", "mean") if name not in fixed]
        median = float(np.median(distances[distances > 0]))
        chosen = field_priors(free + (["coefficient"] if at_sites.size else []), median, priors)
        self.problem = FieldProblem(layout, survey.tallies, chosen, fixed, between)

    def _require_genotypes(self, paired: float) -> None:
        if not paired:
            raise InputError(
                f"Inbreeding is seen in the genotypes of diploid individuals, and {self.data.name} has none. "
                "Leave out `--inbreeding`; or leave out `--pool-by` and `--cell-size`, and bin with `--spacing`."
            )
        if (loose := self.survey.sizes.sum() - paired) > 0.5:
            self.notices.append(f"{loose:,.0f} gene copies are not in diploid genotypes, and count as independent.")

    def _between(self, factors: int | None) -> BetweenLoci:
        loci, cells = len(self.survey.loci), int((self.survey.sizes > 0).sum())
        if loci < 2:
            raise InputError(
                f"A correlation needs two loci that vary, and {self.data.name} has one. Leave out `--correlated`."
            )
        if loci > MAX_CORRELATED_LOCI or cells > MAX_CORRELATED_CELLS:
            raise InputError(
                f"{self.data.name} has {loci:,} loci and {cells:,} counts (loci times their sites). Correlated "
                f"surfaces take at most {MAX_CORRELATED_LOCI} and {MAX_CORRELATED_CELLS:,}. Choose fewer with "
                "`--loci`, or bin the sites with `--spacing`."
            )
        if factors is None:
            return BetweenLoci(loci, _FACTORS * (loci > _MOST_LKJ_LOCI))
        if not isinstance(factors, Integral) or not 0 <= factors < loci:
            raise InputError(f"factors must be a whole number below the {loci} loci; got {factors!r}.")
        return BetweenLoci(loci, int(factors))

    @property
    def label(self) -> str:
        """A short name, such as ``smoothness 0.5, free nugget``."""
        problem = self.problem
        words = [
            f"{name} {problem.fixed[name]:g}" if name in problem.fixed else f"free {name}"
            for name in ("smoothness", "nugget", "inbreeding")
            if problem.fixed.get(name) != 0
        ]
        return ", ".join(words + (["correlated loci"] if problem.between else []))

    @property
    def settings(self) -> dict[str, Any]:
        """All that defines the model, beside its data."""
        problem = self.problem
        priors = {name: prior.text for name, prior in problem.priors.items()}
        return {
            **{name: getattr(self, name) for name in ("spacing", "species", "separate")},
            **{name: problem.fixed.get(name, "free") for name in ("smoothness", "nugget", "inbreeding")},
            "covariates": list(self.survey.covariates.columns[: -1 if self.survey.trend else None]),
            "trend": self.survey.trend,
            "correlated": bool(problem.between),
            "priors": priors | ({"correlation": problem.between.text} if problem.between else {}),
        }

    def to_pymc(self) -> "pm.Model":
        """The PyMC model that has the posterior of ``fit``. Its free variables are all in a fit's ``idata``.

        Its ``surface_logit``, and the copy of it named ``logit_frequency``, have the cells of a fit in a row for each
        independent locus. Its ``coefficient_scaled``, and the copy named ``coefficient``, are for one standard
        deviation of a covariate.
        """
        from driftscape.models.field.pymc_model import pymc_model

        with single_threaded_blas():
            centre = self._fitting().search(0, Clock(), Progress(False))["centre"]
        loci, units = len(self.survey.loci), {"coefficient": self.survey.spreads}
        summed = AlreadyReduced(self.data, loci, self.notices, self.warnings)
        guide = Guide(summed, free_variables(self.problem, centre), loci, units)
        return guide.attached_to(pymc_model(self.problem, coords_of(self)))

    @property
    def _size(self) -> str:
        return f"{counted(len(self.survey.loci), 'locus', 'loci')} at {counted(self.survey.distinct_sites, 'site')}"

    @property
    def _fingerprint(self) -> str:
        return f"{zlib.crc32(np.array(self.survey.tallies).tobytes() + self.survey.loci.to_csv().encode()):08x}"

    def _fitting(self) -> "FieldFitting":
        return FieldFitting(self)


def _fixed(name: str, given: object, low: float, high: float) -> dict[str, float]:
    if isinstance(given, str) and given == "free":
        return {}
    if isinstance(given, bool) or not isinstance(given, Real) or not low <= float(given) <= high:
        raise InputError(f'{name} must be "free" or a number from {low:g} to {high:g}; got {given!r}.')
    return {name: float(given)}


class FieldFitting(Fitting[BetaFieldFit]):
    kernels = "driftscape.kernels.field_posterior"
    result = BetaFieldFit
    local = frozenset({"logit_frequency"})

    def __init__(self, model: "BetaField") -> None:
        self.model, self.problem = model, model.problem

    def trial(self) -> tuple[Target, np.ndarray]:
        target = FieldTarget(self.problem, first_guess(self.problem)[None])
        return target, target.centre

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        with progress.working(f"Finding the middle of the posterior ({self.model.label})"):
            centre, typical = find_typical(self.problem, np.random.default_rng(seed), clock)
        return {"mode": centre, "centre": centre, "typical": typical}

    def target(self, found: Found) -> Target:
        return FieldTarget(self.problem, found["typical"])

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return quantities(self.model, parameters)

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        return describe(self.model, outcome, seed, clock)
