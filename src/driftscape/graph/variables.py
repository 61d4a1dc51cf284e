"""The free variables of a PyMC model as one flat vector, in coordinates that suit our sampler."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import SimplexTransform
from pymc.pytensorf import rvs_in_graph

from driftscape.errors import InputError
from driftscape.words import listing

MAX_PARAMETERS = 4000
"""The curvature is a dense matrix."""

_FEW = 12  # entries: such a variable usually acts on all samples, and a larger one has an entry for each
_FLAT_AT_ZERO = {"HalfNormal", "HalfCauchy", "HalfStudentT", "Exponential", "Uniform"}


@dataclass(frozen=True, eq=False)
class FreeVariable:
    """One variable and its place in the vector.

    Most are ``transformed`` as PyMC does it. But a logarithm gives a long tail to a value that may well be zero, so
    some are left as they are, ``walled`` in by their bounds. So are ``shares``, which sum to one.
    One that ``is_local`` has an entry for each sample or place, and a prior that is wide beside what the data say.
    """

    rv: Any
    kind: Literal["transformed", "walled", "shares"]
    shape: tuple[int, ...]
    span: slice
    bounds: tuple[float, float]
    is_local: bool = False

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @cached_property
    def is_standard_normal(self) -> bool:
        """Whether it is a large variable whose prior has a curvature of one, as non-centred weights have."""
        node = self.rv.owner
        if self.is_leading or node.op._print_name[0] != "Normal" or rvs_in_graph(list(node.op.dist_params(node))):
            return False
        return bool((node.op.dist_params(node)[1].eval(mode="FAST_COMPILE") == 1).all())

    @property
    def is_leading(self) -> bool:
        return self.size <= _FEW and self.kind == "transformed" and not self.is_local


def free_variables(model: pm.Model, as_pymc: bool, local: Collection[str] = ()) -> list[FreeVariable]:
    """The small variables first, except those named as ``local``. With ``as_pymc``, PyMC's transforms and order."""
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise InputError(f"The sampler needs gradients, and {listing(discrete)} is discrete. Sum it out of the model.")
    if not model.free_RVs:
        raise InputError("The model has no free variables, so there is nothing to fit.")
    point, listed = initial_point(model), []
    for rv in model.free_RVs:
        shape, transform = point[model.rvs_to_values[rv].name].shape, model.rvs_to_transforms[rv]
        if not as_pymc and isinstance(transform, SimplexTransform):
            listed.append(FreeVariable(rv, "shares", (*shape[:-1], shape[-1] + 1), slice(0, 0), (0.0, 1.0)))
        elif not as_pymc and transform is not None and (np.prod(shape) > _FEW or rv.name in local) and _may_be_zero(rv):
            listed.append(FreeVariable(rv, "walled", shape, slice(0, 0), _bounds(rv)))
        else:
            listed.append(FreeVariable(rv, "transformed", shape, slice(0, 0), (-np.inf, np.inf)))
    listed = [replace(variable, is_local=variable.name in local) for variable in listed]
    if not as_pymc:
        listed.sort(
            key=lambda variable: (
                variable.kind == "shares",
                np.prod(variable.shape) > _FEW or variable.kind == "walled" or variable.is_local,
            )
        )
    ends = np.cumsum([0, *(int(np.prod(variable.shape)) for variable in listed)]).tolist()
    if ends[-1] > MAX_PARAMETERS:
        raise InputError(
            f"The model has {ends[-1]:,} parameters, and the limit is {MAX_PARAMETERS:,}. Make fewer samples with "
            "--pool-by, or use pm.sample."
        )
    return [replace(variable, span=slice(*ends[i : i + 2])) for i, variable in enumerate(listed)]


def initial_point(model: pm.Model, given: dict[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """PyMC's own start but for what is ``given``, on its transformed scales, without compiling anything."""
    overrides: Any = given
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        return make_initial_point_fn(model=model, overrides=overrides, return_transformed=True)(0)


def _may_be_zero(rv: Any) -> bool:
    family = rv.owner.op._print_name[0]
    if family == "Uniform":
        ends = list(rv.owner.op.dist_params(rv.owner))
        return not rvs_in_graph(ends) and all(np.ptp(end.eval(mode="FAST_COMPILE")) == 0 for end in ends)
    return family in _FLAT_AT_ZERO


def _bounds(rv: Any) -> tuple[float, float]:
    if rv.owner.op._print_name[0] != "Uniform":
        return 0.0, np.inf
    lower, upper = (float(end.eval(mode="FAST_COMPILE").flat[0]) for end in rv.owner.op.dist_params(rv.owner))
    return lower, upper
