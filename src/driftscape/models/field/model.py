"""The Beta random field, as users meet it."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from driftscape.clock import Clock, single_threaded_blas
from driftscape.data.counts import AlleleCounts, require_counts
from driftscape.data.request import split_names
from driftscape.errors import InputError
from driftscape.inference.priors import Prior
from driftscape.inference.sampler import Outcome
from driftscape.inference.step import Step, compiled_once, log_terms
from driftscape.kernels.field_cells import Anchors
from driftscape.models.base import AlreadyReduced, Fitting, Found, Guide, Model
from driftscape.models.describing import Description, log_likelihood_group
from driftscape.models.field.describing import (
    CellScores,
    cells_group,
    data_warnings,
    outlier_warnings,
    predictive_groups,
    quantities,
    range_warnings,
)
from driftscape.models.field.estimates import FieldFacts
from driftscape.models.field.prediction import evenly
from driftscape.models.field.problem import (
    BY_GROUP,
    LKJ_SHAPE,
    BetweenLoci,
    CellLayout,
    FieldProblem,
    dims_of,
    field_priors,
    omega_of,
    standardised,
    visits_apart,
)
from driftscape.models.field.result import BetaFieldFit
from driftscape.models.field.search import FieldTarget, find_typical, first_guess
from driftscape.models.field.survey import MAX_FIELD_CELLS, SPECIES, join_species, survey_of
from driftscape.ops.beta import LogitBetaField, beta_shapes, partly_centred, tabulated_matern
from driftscape.progress import Progress
from driftscape.results.estimates import DataSize, places_group
from driftscape.stats.aside import one_of_each_family
from driftscape.theory.beta import SMOOTHNESS_LIMITS
from driftscape.words import counted

MAX_CORRELATED_CELLS, MAX_CORRELATED_LOCI = 1000, 40  # time grows as the cube of the cells
_MOST_LKJ_LOCI, _FACTORS = 10, 2  # beyond 45 correlations, the data say too little of each
_ADVICE = {
    "range": "Sites that nearly coincide slow the range down: bin them with `--spacing`.",
    "nugget": "The nugget and a short range can stand in for each other: fix it with `--nugget`.",
    "smoothness": "The data may say little of the smoothness: fix it with `--smoothness`.",
}
_REPLICAS = 600  # so that a tail of 5% rests on 30
_FEWEST_SCORED, _MOST_SCORES = 200, 500_000  # draws; and those times the cells


def _data(problem: FieldProblem) -> dict[str, Any]:
    """What the PyMC model takes as ``pm.Data``."""
    layout, mixture, tallies = problem.layout, problem.layout.mixture, problem.tallies
    data = {f"fixed_{name}": np.full(problem.groups, value) for name, value in problem.fixed.items()}
    data |= {
        **mixture.basis._asdict(),
        "knots": mixture.pairs.knots,
        "range_mean": np.array(problem.priors["range"].mean),
    }
    data |= {"cell_loci": layout.loci, "locus_groups": layout.groups}
    if "coefficient" in problem.priors:
        data["covariates"] = layout.covariates[layout.sites]
    ones, zeros = tallies.ones, tallies.zeros
    if problem.fixed.get("inbreeding") != 0:
        data["diploids"], (ones, zeros) = tallies.genotypes.astype(int), tallies.unpaired
    whole = not (ones % 1).any() and not (zeros % 1).any()  # reads are not, nor are some frequencies times sizes
    return data | {"ones": ones.astype(int if whole else float), "zeros": zeros.astype(int if whole else float)}


def _surfaces(own: Mapping[str, Any]) -> tuple[Any, Any, Any, Any]:
    """Each cell's mean, F and inbreeding, and their latent correlation, from the free variables and the data."""
    loci, groups = own["cell_loci"], own["locus_groups"]
    by_group = {name: own[name] if name in own else own[f"fixed_{name}"] for name in BY_GROUP}
    mean, (F, inbreeding) = own["mean"][loci], (by_group[name] for name in ("F", "inbreeding"))
    if "coefficient_scaled" in own:
        mean = pt.sigmoid(pm.math.logit(mean) + (own["coefficient_scaled"][loci] * own["covariates"]).sum(axis=-1))
    matern = (pt.atleast_1d(by_group[name]) for name in ("range", "nugget", "smoothness"))
    table = own["scales"], own["kernels"], own["knots"], loci[0], groups
    F, inbreeding = (value[groups[loci]] if value.ndim else value for value in (F, inbreeding))
    return mean, F, inbreeding, tabulated_matern(*matern, omega_of(own, pt), *table)


def field_model(problem: FieldProblem, coords: Mapping[str, Any]) -> pm.Model:
    """The PyMC model of a Beta field."""
    dims = dims_of(problem)
    with pm.Model(coords={name: labels for name, labels in coords.items() if len(labels)}) as model:
        own: dict[str, Any] = {name: pm.Data(name, value) for name, value in _data(problem).items()}
        for name, prior in _by_variable(problem).items():
            prior = replace(prior, mean=own["range_mean"]) if name == "range" else prior
            own[name] = prior.to_pymc(name, tuple(model.dim_lengths[dim] for dim in dims[name]), dims[name] or None)
        if "coefficient_scaled" in own:
            pm.Deterministic("coefficient", own["coefficient_scaled"], dims=dims["coefficient"])
        if problem.between and problem.between.factors:
            own["loadings"] = pm.Normal("loadings", dims=dims["loadings"])
        elif problem.between:
            own["omega_factor"] = pm.LKJCorr("omega_factor", n=problem.loci, eta=LKJ_SHAPE, dims=dims["omega_factor"])
        if problem.between:
            pm.Deterministic("omega", omega_of(own, pt))
        mean, F, inbreeding, correlation = _surfaces(own)
        logit = LogitBetaField("surface_logit", mean, F, correlation=correlation, dims=dims["surface_logit"])
        log_p, log_q, ones, zeros = -pt.softplus(-logit), -pt.softplus(logit), own["ones"], own["zeros"]
        if "diploids" in own:
            p, q = pt.exp(log_p), pt.exp(log_q)
            mixed = log_p + log_q + pt.log(2 * (1 - inbreeding))
            logs = pt.stack([log_q + pt.log(q + inbreeding * p), mixed, log_p + pt.log(p + inbreeding * q)], axis=-1)
            pm.Multinomial("genotypes", own["diploids"].sum(axis=-1), pt.exp(logs), observed=own["diploids"])
        if ones.dtype.startswith("int"):
            pm.Binomial("count", ones + zeros, logit_p=logit, observed=ones)
        else:
            pm.Potential("count", (ones * log_p + zeros * log_q).sum())
    return model


def _by_variable(problem: FieldProblem) -> dict[str, Prior]:
    return {name.replace("coefficient", "coefficient_scaled"): prior for name, prior in problem.priors.items()}


@dataclass(frozen=True)
class _Form:
    """What one compilation serves, and a model that has that form."""

    key: tuple[Any, ...]
    problem: FieldProblem = field(compare=False)
    coords: Mapping[str, Any] = field(compare=False)


@compiled_once
def _step(form: _Form) -> Step:
    """The log-density of ``field_model`` in the coordinates of ``FieldTarget``."""
    problem, point = form.problem, pt.dvector("coordinates")
    model, priors, dims = field_model(problem, form.coords), _by_variable(problem), dims_of(problem)
    parts = dict(zip([*problem.spans, "cells"], pt.split(point, pt.lvector("lengths"), n_splits=9), strict=True))
    parts["coefficient_scaled"] = parts["coefficient"]

    def shaped(part: Any, name: str) -> Any:
        return part.reshape([model.dim_lengths[dim] for dim in dims[name]]) if dims[name] else part[0]

    own, log_jacobian = {data.name: data for data in model.data_vars}, 0
    for name, prior in priors.items():
        own[name], stretch = prior.unlinked(shaped(parts[name], name))
        log_jacobian += stretch.sum()
    if "loadings" in model:
        own["loadings"] = shaped(parts["correlation"], "loadings")
    elif "omega_factor" in model:
        rows = pt.eye(problem.loci)[np.tril_indices(problem.loci, -1)].set(pt.sinh(parts["correlation"]))
        lengths = pt.sqrt((rows**2).sum(axis=1))
        own["omega_factor"] = rows / lengths[:, None]
        stretches = (
            pt.log(pt.cosh(parts["correlation"])).sum(),
            (np.arange(2, problem.loci + 2) * pt.log(lengths)).sum(),
        )
        log_jacobian += stretches[0] - stretches[1]
    (mean, F, _, correlation), anchors = _surfaces(own), [pt.dmatrix(f"anchor_{name}") for name in Anchors._fields]
    z = shaped(parts["cells"], "surface_logit")
    own["surface_logit"], by_row = partly_centred(z, correlation, *beta_shapes(mean, F), *anchors)
    # The field's own term and the Jacobian of its coordinates nearly cancel, so they are found together.
    terms = log_terms(model, own) | {"surface_logit": by_row.sum()}
    return Step([point], sum(terms.values()) + log_jacobian)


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

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of each dimension, for PyMC and ArviZ."""
        layout, between = self.problem.layout, self.problem.between
        loci, sites = list(self.survey.loci.index), list(self.survey.sites.index)
        return {
            "locus": loci,
            "group": self.group_names,
            "covariate": list(self.survey.covariates),
            "pair": [f"{loci[i]}, {loci[j]}" for i, j in zip(*np.triu_indices(len(loci), 1), strict=True)],
            "cell": [f"{loci[i]} at {sites[j]}" for row in layout.loci for i, j in zip(row, layout.sites, strict=True)],
            "other_locus": loci,
            "factor": np.arange(between.factors if between else 0),
            "surface": np.arange(layout.loci.shape[0]),
            "point": np.arange(layout.loci.shape[1]),
        }

    def to_pymc(self) -> pm.Model:
        """The PyMC model that ``fit`` samples. Its free variables are all in a fit's ``idata``.

        Its ``surface_logit`` is a fit's ``logit_frequency``, with a row for each independent locus. Its
        ``coefficient_scaled``, and the copy named ``coefficient``, are for one standard deviation of a covariate.
        """
        with single_threaded_blas():
            centre = self._fitting().search(0, Clock(), Progress(False))["centre"]
        loci, units = len(self.survey.loci), {"coefficient": self.survey.spreads}
        summed = AlreadyReduced(self.data, loci, self.notices, self.warnings)
        guide = Guide(summed, self.problem.free_variables(centre), loci, units)
        return guide.attached_to(field_model(self.problem, self.coords))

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
    kernels = "driftscape.kernels.field_cells"
    result = BetaFieldFit
    local = frozenset({"logit_frequency"})

    def __init__(self, model: "BetaField") -> None:
        self.model, self.problem = model, problem = model, model.problem
        coords, self.data, between = model.coords, _data(problem), problem.between
        priors = tuple((name, prior.own and prior.own.text) for name, prior in problem.priors.items())
        correlation = between and ("factors" if between.factors else between.loci)
        self.form = _Form(
            (priors, problem.groups > 1, correlation, *self.data, self.data["ones"].dtype), problem, coords
        )
        self.compiled_note = f"compiled {zlib.crc32(repr(self.form.key).encode()):08x}"
        lengths = [span.stop - span.start for span in problem.spans.values()]
        self.data |= {name: len(labels) for name, labels in coords.items()} | {
            "lengths": [*lengths, problem.sizes.size]
        }

    def trial(self) -> tuple[FieldTarget, np.ndarray]:
        target = self.target({"typical": first_guess(self.problem)[None]})
        return target, target.centre

    def search(self, seed: int, clock: Clock, progress: Progress) -> Found:
        with progress.working(f"Finding the middle of the posterior ({self.model.label})"):
            centre, typical = find_typical(self.trial()[0], np.random.default_rng(seed), clock)
        return {"mode": centre, "centre": centre, "typical": typical}

    def target(self, found: Found) -> FieldTarget:
        return FieldTarget(self.problem, _step(self.form), self.data, found["typical"])

    def quantities(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        return quantities(self.problem, self.model.survey, parameters)

    def describe(self, found: Found, outcome: Outcome, seed: int, clock: Clock) -> Description:
        model, survey, problem = self.model, self.model.survey, self.problem
        loci, sites = list(survey.loci.index), list(survey.sites.index)
        flat = outcome.draws.parameters.reshape(-1, outcome.draws.parameters.shape[-1])
        draws = [problem.values(flat[index]) for index in evenly(len(flat), _REPLICAS)]
        groups = predictive_groups(problem, survey, draws, np.random.default_rng([seed, 3]))
        groups["cells"] = cells_group(problem, survey)
        notices = list(model.notices)
        if len(loci) > 1 and not problem.between:
            notices.append(
                "Loci are taken as independent, with one F and one range. Linked loci make intervals too narrow."
            )
        reported = self.quantities(outcome.draws.parameters)
        free = problem.free_variables(outcome.draws.parameters)
        most = max(_FEWEST_SCORED, _MOST_SCORES / problem.sizes.size)
        groups |= log_likelihood_group(outcome, most, "count", CellScores(problem), clock, "cell")
        return Description(
            family="field",
            label=model.label,
            data=DataSize(
                name=model.data.name, samples=len(model.data.samples), sites=survey.distinct_sites, loci=len(loci)
            ),
            settings=model.settings,
            samples=survey.sites,
            effective_loci=len(loci),
            notices=notices,
            warnings=[
                *model.warnings,
                *data_warnings(problem, survey),
                *range_warnings(survey.places, model.group_names, np.array([values.range for values in draws])),
                *outlier_warnings(groups["screen"]),
            ],
            own_record=FieldFacts(mapping={}),
            quantities=reported,
            unreported={name: values for name, values in free.items() if name not in reported},
            dims=dims_of(problem),
            coords=self.form.coords,
            advice=_ADVICE,
            groups={**groups, **places_group(survey.places, sites)},
        )
