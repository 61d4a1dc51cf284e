"""``driftscape migration``."""

from typing import Any

import click

from driftscape.cli.data_options import data_options
from driftscape.cli.running import Invocation, effective_loci_option, run_options, sampling_options, within_option


@click.command(short_help="Where are the barriers, and what makes them?")
@within_option
@click.option("--raster", "rasters", metavar="FILE", multiple=True, help="A landscape layer. May be repeated.")
@click.option(
    "--classes", metavar="LAYERS", help="Layers whose numbers stand for classes; by default told from the values."
)
@click.option("--quantities", metavar="LAYERS", help="Layers whose numbers are amounts.")
@click.option("--no-data", type=float, multiple=True, help="A value that marks gaps in the layers. May be repeated.")
@click.option("--environment", metavar="COLUMNS", help="Columns of the samples table whose differences may add to FST.")
@click.option("--spacing", type=click.FloatRange(0, min_open=True), help="Between cells (km, or the unit of x and y).")
@effective_loci_option
@sampling_options
@run_options("driftscape-migration")
@data_options
def migration(draws: int, thin: bool, **options: Any) -> None:
    """Where are the barriers? Fit a map of migration to DATA."""
    run = Invocation.from_options(options)
    data = run.read(options)
    with run.progress.working(f"Covering the habitat of {len(data.samples):,} samples with cells"):
        from driftscape.migration.model import MigrationMap

        model = MigrationMap(data, **options)
    for warning in (*model.cells.warnings, *model.covariates.warnings):
        run.progress.step(f"Warning: {warning}")
    run.fit("migration", model, draws=draws, thin=thin)
