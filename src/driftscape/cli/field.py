"""``driftscape field``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from driftscape.cli.data_options import data_options
from driftscape.cli.running import Invocation, run_options, sampling_options, spacing_option

if TYPE_CHECKING:
    from driftscape.results.fit import Fit


class _Mapping(Invocation):
    """What is mapped is no part of the analysis, so a finished fit is mapped anew without fitting again."""

    mapping: dict[str, Any]

    def mapped(self, fit: "Fit") -> "Fit":
        fit.amend(mapping=self.mapping)
        return fit

    def _finished(self, analysis: dict[str, Any]) -> "Fit | None":
        fit = super()._finished(analysis)
        return fit and self.mapped(fit)


def _number_or(words: str, name: str, default: str, text: str) -> Any:
    def convert(context: click.Context, parameter: click.Parameter, value: str) -> str | float:
        try:
            return value if value in words.split("|") else float(value)
        except ValueError:
            raise click.BadParameter(f"give a number or {words.replace('|', ' or ')}, not {value!r}.") from None

    return click.option(name, default=default, show_default=True, metavar=f"X|{words}", callback=convert, help=text)


@click.command(short_help="Map the allele frequencies of a few loci.")
@spacing_option
@_number_or("free", "--smoothness", "0.5", "Of the Matern correlation, from 0.25 to 5.")
@_number_or("free|none", "--nugget", "free", "The share of variance that is a site's own.")
@_number_or("free|auto", "--inbreeding", "auto", "Within sites; auto is free for diploid individuals, and else 0.")
@click.option("--alleles", metavar="LOCUS=ALLELE,...", help="The alleles to map; by default the first of two (REF).")
@click.option("--covariates", metavar="COLUMNS", help="Numeric sample columns on which the mean depends.")
@click.option("--correlated", is_flag=True, help="Estimate the correlation between the surfaces of the loci.")
@click.option("--separate", is_flag=True, help="Correlated, and each locus with its own F and range.")
@click.option("--species", metavar="COLUMN", help="Correlated, and each species with its own surfaces, F and range.")
@click.option("--factors", type=click.IntRange(0), help="Factors behind the correlations; by default 2 past 10 loci.")
@click.option("--predict", metavar="TABLE", help="Places for predictions.csv, in place of the grid.")
@click.option("--threshold", default=0.5, show_default=True, help="Map the probability of a frequency above this.")
@click.option("--resolution", type=float, help="The side of a cell of the maps (km, or the unit of x).")
@sampling_options
@run_options("driftscape-field")
@data_options
def field(
    predict: str | None, threshold: float, resolution: float | None, draws: int, thin: bool, **options: Any
) -> None:
    """Map the allele frequencies of a few loci in DATA, with a Beta random field."""
    run = _Mapping.from_options(options)
    as_given = dict(options)
    data = run.read(options)
    with run.progress.working("Gathering the counts by site"):
        from driftscape.field.locations import PLACE_OPTIONS
        from driftscape.field.model import BetaField
        from driftscape.field.result import checked_mapping

        model = BetaField(data, **options)
    survey = model.survey
    reading = {name: as_given[name] for name in PLACE_OPTIONS}
    run.mapping = checked_mapping(
        survey.places,
        model.settings["covariates"],
        len(survey.loci),
        threshold,
        resolution,
        predict,
        data.blur,
        **reading,
    )

    def work(folder: Path) -> "Fit":
        return run.mapped(model.fit(checkpoint=folder / "checkpoint.npz", draws=draws, thin=thin, **run.fitting))

    run.run(model.data, {"command": "field", **model.identity, "draws": draws, "thin": thin}, model.outputs, work)
