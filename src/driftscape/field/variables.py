"""The Beta field's variables as PyMC and ArviZ know them: their names, dimensions and coordinates."""

from typing import TYPE_CHECKING, Any

import numpy as np

from driftscape.field.problem import BY_GROUP, FieldProblem

if TYPE_CHECKING:
    from driftscape.field.model import BetaField


def free_variables(problem: FieldProblem, parameters: np.ndarray) -> dict[str, np.ndarray]:
    """Those of the PyMC model, from flat parameters on the last axis."""
    lead = parameters.shape[:-1]
    free = {name: prior.value(parameters[..., problem.spans[name]]) for name, prior in problem.priors.items()}
    if problem.groups == 1:
        free |= {name: free[name][..., 0] for name in BY_GROUP if name in free}
    if "coefficient" in free:
        free["coefficient_scaled"] = free.pop("coefficient").reshape(*lead, problem.loci, -1)
    if problem.between and problem.between.factors:
        free["loadings"] = parameters[..., problem.spans["correlation"]].reshape(*lead, problem.loci, -1)
    elif problem.between:
        rows = np.tile(np.eye(problem.loci), (*lead, 1, 1))
        rows[..., *np.tril_indices(problem.loci, -1)] = np.sinh(parameters[..., problem.spans["correlation"]])
        free["omega_factor"] = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    return free | {"surface_logit": problem.logits(parameters)}


def dims_of(problem: FieldProblem) -> dict[str, tuple[str, ...]]:
    return dict.fromkeys(BY_GROUP, ("group",) if problem.groups > 1 else ()) | {
        "mean": ("locus",),
        "coefficient": ("locus", "covariate"),
        "coefficient_scaled": ("locus", "covariate"),
        "correlation": ("pair",),
        "loadings": ("locus", "factor"),
        "omega_factor": ("locus", "other_locus"),
        "logit_frequency": ("cell",),
        "surface_logit": ("surface", "point"),  # ArviZ keeps the name "column" for itself
    }


def coords_of(model: "BetaField") -> dict[str, Any]:
    survey, layout, between = model.survey, model.problem.layout, model.problem.between
    loci, sites = list(survey.loci.index), list(survey.sites.index)
    return {
        "locus": loci,
        "group": model.group_names,
        "covariate": list(survey.covariates),
        "pair": [f"{loci[i]}, {loci[j]}" for i, j in zip(*np.triu_indices(len(loci), 1), strict=True)],
        "cell": [f"{loci[i]} at {sites[j]}" for row in layout.loci for i, j in zip(row, layout.sites, strict=True)],
        "other_locus": loci,
        "factor": np.arange(between.factors if between else 0),
        "surface": np.arange(layout.loci.shape[0]),
        "point": np.arange(layout.loci.shape[1]),
    }
