"""``driftscape fit``, ``compare`` and ``demo``."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from driftscape.cli.data_options import data_options
from driftscape.cli.running import Invocation, effective_loci_option, run_options, sampling_options, within_option
from driftscape.report.folder import FolderContents

if TYPE_CHECKING:
    from driftscape.data.counts import AlleleCounts
    from driftscape.results.fit import Fit

_nugget = click.option(
    "--nugget",
    type=click.Choice(["free", "sampling", "shared", "none"]),
    default="free",
    show_default=True,
    help="The form of each sample's own variance.",
)
_original = click.option(
    "--original", is_flag=True, help="The model as published: clusters need no pure samples, and loci count equally."
)
_exact = click.option("--exact", is_flag=True, help="Never join hundreds of places into neighbourhoods (slow).")
_temporal = click.option(
    "--temporal/--no-temporal", default=None, help="Allow for drift between sampling times. By default, if they matter."
)


@click.command(short_help="Fit the spatial admixture model with K clusters.")
@click.option("-K", "--clusters", type=click.IntRange(1), default=2, show_default=True, help="Number of clusters.")
@click.option("--nonspatial", is_flag=True, help="No isolation by distance inside clusters.")
@_nugget
@_temporal
@_original
@_exact
@within_option
@effective_loci_option
@sampling_options
@run_options("driftscape-fit")
@data_options
def fit(nonspatial: bool, draws: int, thin: bool, **options: Any) -> None:
    """Fit the spatial admixture model to DATA."""
    run = Invocation.from_options(options)
    data = run.read(options)
    from driftscape.clock import available_cores
    from driftscape.models.admixture.cost import fit_forecast
    from driftscape.models.admixture.model import Admixture, require_clusters, require_data

    require_data(data)
    require_clusters(data, options["clusters"])
    plan = {"exact": options["exact"], "cores": run.cores or available_cores(), "quick": run.quick}
    run.expect(fit_forecast(data, options["clusters"], spatial=not nonspatial, **plan), data.name)
    with run.progress.working(f"Summing the covariance of {len(data.samples):,} samples"):
        model = Admixture(data, spatial=not nonspatial, **options)
    run.fit("fit", model, draws=draws, thin=thin)


def _compare(
    run: Invocation,
    data: "AlleleCounts",
    max_clusters: int | None,
    scheduler: str | None,
    also: Sequence[str] = (),
    **options: Any,
) -> None:
    from driftscape.comparison.cluster import connected
    from driftscape.comparison.comparing import compare, forecast
    from driftscape.comparison.result import ChosenFit
    from driftscape.inference.held_out import deal_folds
    from driftscape.models.admixture.model import Admixture
    from driftscape.results.scores import FOLDS

    names = ("nugget", "temporal", "effective_loci", "original", "exact")
    form, folds = {name: options[name] for name in names if name in options}, options.get("folds", FOLDS)
    run.expect(forecast(data, max_clusters, form, folds, run.cores, run.quick), data.name)
    with run.progress.working(f"Summing the covariance of {len(data.samples):,} samples"):
        largest = Admixture(data, max_clusters or 1, within=options.get("within"), **form)
    deal_folds(largest.problem.sums, folds, data.name)  # refused before the folder is touched

    def work(folder: Path) -> "Fit":
        result = compare(data, max_clusters, client=client, processes=True, folder=folder, **options, **run.fitting)
        assert result.fit is not None
        return result.fit

    with connected(scheduler) if scheduler else nullcontext() as client:
        run.run(
            largest.data,
            {"command": "compare", **largest.identity, "max_clusters": max_clusters, **options},
            [*ChosenFit.outputs, *also],
            work,
        )


@click.command(short_help="Clusters or a gradient, and how many?")
@click.option(
    "--max-clusters", type=click.IntRange(1), help="Try every K up to this. By default K rises while it helps."
)
@click.option(
    "--share",
    type=click.FloatRange(0, 1, min_open=True),
    help="In place of the default rule, take the smallest K that makes this share of the best gain.",
)
@click.option("--folds", type=click.IntRange(2), default=5, show_default=True, help="Parts to deal the loci into.")
@click.option("--posterior", is_flag=True, help="Score over posterior draws, not at the mode (slow).")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, in place of a local cluster.")
@_nugget
@_temporal
@_original
@_exact
@within_option
@click.option(
    "--migration-map/--no-migration-map",
    default=True,
    help="Draw the map of migration, if the answer is an uneven range.",
)
@effective_loci_option
@run_options("driftscape-compare")
@data_options
def compare(**options: Any) -> None:
    """Clusters or a gradient, and how many? Compare models of DATA, and fit the chosen one."""
    run = Invocation.from_options(options)
    data = run.read(options)
    _compare(run, data, **options)


@click.command(short_help="Run the main job on a simulated landscape.")
@run_options("driftscape-demo")
def demo(**options: Any) -> None:
    """Simulate a landscape, compare the models, fit the best, and write the report."""
    run = Invocation.from_options(options)
    with run.progress.working("Simulating two populations that meet across a grid of 36 sites"):
        from driftscape.simulate import admixture

        simulation = admixture(clusters=2, random_seed=run.seed)
    files = ["simulated/counts.csv", "simulated/truth.json"]
    _compare(run, simulation.data.relabelled(name="a simulated landscape"), 3, None, files)
    FolderContents.of(run.out).enter(*files)
    simulation.save(run.out / "simulated")
