"""The samples as the migration map sees them: their covariance, their diversity, and their environments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from driftscape.data.counts import AlleleCounts
from driftscape.data.groups import after_first_samples, names_of_sets
from driftscape.data.request import BLANKS
from driftscape.data.roles import require_column
from driftscape.data.rows import cell_text
from driftscape.data.values import is_number
from driftscape.demes.direct import pair_sums
from driftscape.demes.frequencies import Frequencies
from driftscape.errors import InputError
from driftscape.landscape.cells import FEWEST_SAMPLED
from driftscape.modelling.covariance import Covariance
from driftscape.wishart.blocks import require_shared_loci
from driftscape.words import counted, listing

MAX_SAMPLED_CELLS = 500
_MOST_APART, _LOCI_EACH = 200, 2
_MOST_ENVIRONMENTS, _DECAY = 20, 2.0  # in standard deviations of an environment


def as_fitted(data: AlleleCounts, cells: np.ndarray, environment: Sequence[str]) -> tuple[AlleleCounts, np.ndarray]:
    """The samples as they are or, if they are many or hold little, summed by cell; and the cell of each."""
    count, sampled = len(data.samples), len(np.unique(cells))
    if sampled < FEWEST_SAMPLED:
        raise InputError(
            f"{data.name}: the samples fall in only {counted(sampled, 'cell')}, and a map needs at least "
            f"{FEWEST_SAMPLED}. Check the coordinates, or use a smaller --spacing."
        )
    single_copies = (data.census.called_copies <= data.census.typed_loci).all()
    if sampled == count or (count <= min(_MOST_APART, data.census.free_alleles / _LOCI_EACH) and not single_copies):
        return data, cells
    pooled = data.relabelled(samples=data.samples.assign(**{"map cell": cells}), group_column=None).pool_by(
        ["map cell"]
    )
    groups = pd.factorize(cells)[0]
    names = names_of_sets(data.samples, groups) or after_first_samples(data.samples, groups)
    samples = pooled.samples.drop(columns="map cell").set_axis(pd.Index(names, name="sample"))
    for name in environment:
        column = _environment(data.samples, name).groupby(groups)
        samples[name] = (
            column.mean() if pd.api.types.is_numeric_dtype(column.obj) else column.agg(_commonest)
        ).to_numpy()
    notice = f"The {count:,} samples were summed within the {sampled:,} cells that they lie in."
    return pooled.relabelled(samples=samples, notices=(*data.notices, notice)), pd.unique(cells)


def _commonest(values: pd.Series) -> str:
    return values.mode().iloc[0]


@dataclass(eq=False, repr=False)
class DriftCovariance(Covariance):
    """The covariance on the lattice's scale, on which rare alleles do not bias migration.

    Attributes
    ----------
    heterozygosity
        Each sample's, over that of all samples together; NaN for a single gene copy.
    """

    heterozygosity: np.ndarray


def drift_covariance(data: AlleleCounts) -> DriftCovariance:
    frequencies = Frequencies(data, np.arange(len(data.samples)))
    sums = pair_sums(frequencies, frequencies.blocks, list(data.samples.index))
    require_shared_loci(sums, data.name)
    each = np.arange(len(sums.names))
    sums.products[:, each, each] = sums.inverse_sizes  # the sampling noise, which was taken out of the differences
    with np.errstate(invalid="ignore", divide="ignore"):
        heterozygosity = np.where(
            frequencies.unit_pooled > 0, frequencies.unit_within / frequencies.unit_pooled, np.nan
        )
    return DriftCovariance(data, sums, [*data.notices, *frequencies.notices], frequencies.warnings, heterozygosity)


def environment_columns(data: AlleleCounts, names: Sequence[str]) -> list[str]:
    """The headings that the user means, checked."""
    columns = [require_column(name, list(data.samples.columns), "--environment") for name in names]
    if len(set(columns)) < len(columns) or len(columns) > _MOST_ENVIRONMENTS:
        raise InputError(f"--environment takes up to {_MOST_ENVIRONMENTS} different columns; got {listing(columns)}.")
    return columns


def _environment(samples: pd.DataFrame, name: str) -> pd.Series:
    """A column as numbers, or else as the names of classes."""
    text = samples[name].map(cell_text)
    if (blank := text.str.lower().isin(BLANKS)).any():
        raise InputError(
            f'--environment: "{name}" is blank for {listing(samples.index[blank], 3)}. Fill it in, or leave those '
            "samples out with --drop-samples."
        )
    numeric = pd.to_numeric(text, errors="coerce").notna()
    if text.map(is_number).mean() > 0.5 and not numeric.all():
        raise InputError(
            f'--environment: "{name}" is not a number for {listing(samples.index[~numeric], 3)}. Correct it.'
        )
    return pd.to_numeric(samples[name]).astype(float) if numeric.all() else text


def likeness(samples: pd.DataFrame, name: str) -> tuple[np.ndarray, float | None]:
    """How alike the samples' environments are, and the standard deviation of a numeric one.

    The likeness is one less between samples that differ by that much, or that are in different classes.
    """
    column = _environment(samples, name)
    if column.nunique() < 2:
        raise InputError(
            f'--environment: "{name}" is the same for every sample, so it can explain nothing. Leave it out.'
        )
    values = column.to_numpy()
    if not pd.api.types.is_numeric_dtype(column):
        return (values[:, None] == values).astype(float), None
    return np.exp(-np.abs(values[:, None] - values) / values.std() / _DECAY) / -np.expm1(-1 / _DECAY), float(
        values.std()
    )
