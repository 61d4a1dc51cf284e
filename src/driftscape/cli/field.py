"""``driftscape field`` and ``driftscape simulate field``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from driftscape.cli.data_options import data_options
from driftscape.cli.running import Invocation, run_options, sampling_options
from driftscape.cli.simulate import simulator

if TYPE_CHECKING:
    from driftscape.results.fit import Fit
    from driftscape.simulate.simulation import Simulation


class _Mapping(Invocation):
    """What is mapped is no part of the analysis, so a finished fit is mapped anew without fitting again."""

    mapping: dict[str, Any]

    def mapped(self, fit: "Fit") -> "Fit":
        fit.amend(mapping=self.mapping)
        return fit

    def _finished(self) -> "Fit | None":
        fit = super()._finished()
        return fit and self.mapped(fit)


def _free_or_number(name: str, default: str, text: str) -> Any:
    def convert(context: click.Context, parameter: click.Parameter, value: str) -> str | float:
        try:
            return value if value == "free" else float(value)
        except ValueError:
            raise click.BadParameter(f'give a number or "free", not {value!r}.') from None

    return click.option(name, default=default, show_default=True, metavar="X|free", callback=convert, help=text)


@click.command()
@click.option("--spacing", type=float, help="Bin the sites into square cells with this side (km, or the unit of x).")
@_free_or_number("--smoothness", "0.5", "Of the Matern correlation, from 0.25 to 5.")
@_free_or_number("--nugget", "free", "The share of variance that is a site's own.")
@_free_or_number("--inbreeding", "0", "Within sites; needs diploid individuals.")
@click.option("--alleles", metavar="LOCUS=ALLELE,...", help="The alleles to map; by default the first of two (REF).")
@click.option("--covariates", default="", metavar="COLUMNS", help="Numeric sample columns on which the mean depends.")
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
    assert isinstance(run, _Mapping)
    data = run.read(options)
    with run.progress.working("Gathering the counts by site"):
        from driftscape.field.model import BetaField
        from driftscape.field.result import checked_mapping

        model = BetaField(data, **options)
    survey = model.survey
    run.mapping = checked_mapping(
        survey.places, list(survey.covariates), len(survey.loci), threshold, resolution, predict
    )

    def work(folder: Path) -> "Fit":
        return run.mapped(model.fit(checkpoint=folder / "checkpoint.npz", draws=draws, thin=thin, **run.fitting))

    run.run({"command": "field", **model.identity, "draws": draws, "thin": thin}, work)


@simulator
@click.option("--sites", type=click.IntRange(1), help="Sites of each species.")
@click.option("--loci", type=click.IntRange(1), help="Loci of each species.")
@click.option("--copies", type=click.IntRange(1), help="Gene copies sampled at a site.")
@click.option("--side", type=float, help="Of the square that holds the sites; by default 100.")
@click.option("--mean", type=float, help="Mean frequency; by default each locus has its own.")
@click.option("--F", "F", type=float, help="Variance between places, over mean (1 - mean).")
@click.option("--range", type=float, help="Of the Matern correlation.")
@click.option("--smoothness", type=float, help="Of the Matern correlation.")
@click.option("--nugget", type=float, help="The share of variance that is a site's own.")
@click.option("--correlation", type=float, help="Between any two surfaces.")
@click.option("--species", type=click.IntRange(1), help="Species, each at its own sites.")
@click.option("--inbreeding", type=float, help="Sample diploid individuals with this inbreeding.")
@click.option("--missing", type=float, help="Share of cells left untyped.")
@click.option("--construction", type=click.Choice(["copula", "dirichlet", "mosaic"]), help="Of the joint law.")
def field_command(**settings: Any) -> "Simulation":
    """Beta surfaces at scattered sites. By default: 30 sites, 10 loci, F 0.15, range 25."""
    from driftscape.simulate import surfaces

    return surfaces.field(**settings)
