"""``driftscape lattice`` and ``driftscape star``."""

from typing import Any

import click

from driftscape.cli.data_options import data_options
from driftscape.cli.running import (
    Invocation,
    effective_loci_option,
    run_options,
    sampling_options,
    spacing_option,
    within_option,
)

_edges = click.option("--edges", metavar="TABLE", help="For a graph: from, to (samples or populations), and weight.")
_deme_sizes = click.option("--deme-sizes", metavar="COLUMN", help="The column with each deme's relative size.")
_map_loci = click.option("--map-loci", metavar="NAMES", help="The loci to map; by default those that vary most.")


def _choice(name: str, choices: str, help: str, default: bool = True) -> Any:
    listed = choices.split()
    settings: dict[str, Any] = {"default": listed[0], "show_default": True} if default else {}
    return click.option(name, type=click.Choice(listed), help=help, **settings)


@click.command(short_help="How many migrants? From one map.")
@within_option
@spacing_option
@_choice("--habitat", "auto bounded torus window graph island", "What lies beyond the sampled cells; auto learns it.")
@click.option("--dimensions", type=click.IntRange(1, 3), help="By default 2; for sites along a line the data decide.")
@click.option("--anisotropic", is_flag=True, help="Give each axis its own rate.")
@_edges
@_deme_sizes
@_choice("--scale", "standardised arcsine logit probit", "The scale on which frequencies are Gaussian.")
@click.option("--power", type=float, default=1.0, help="Take the logit or probit of the frequency to this power.")
@click.option("--covariates", metavar="COLUMNS", help="Columns of the samples table to regress each locus on.")
@_choice("--nugget", "free none", "A variance of each deme's own, beyond sampling.")
@_map_loci
@effective_loci_option
@sampling_options
@run_options("driftscape-lattice")
@data_options
def lattice(draws: int, thin: bool, **options: Any) -> None:
    """How many migrants? Fit the stepping-stone lattice field to one map of DATA."""
    run = Invocation.from_options(options)
    data = run.read(options)
    with run.progress.working(f"Placing {len(data.samples):,} samples in demes, and finding their habitat"):
        from driftscape.lattice.model import Lattice

        model = Lattice(data, **options)
    run.fit("lattice", model, draws=draws, thin=thin)


@click.command(short_help="Deme size, migration and direction, from repeated samples.")
@spacing_option
@_choice(
    "--habitat",
    "bounded open torus window graph irregular",
    "On a grid or with --spacing, by default bounded or window as the data favour; otherwise irregular.",
    default=False,
)
@_choice(
    "--migration", "isotropic axes directional", "By default directional, where that is affordable.", default=False
)
@click.option("--dimensions", type=click.IntRange(1, 2), help="By default 1 for sites along a line, and otherwise 2.")
@click.option("--reach", type=click.IntRange(1, 4), default=1, help="The longest step of a migrant, in cells.")
@click.option("--lag-classes", metavar="DISTANCES", help="Upper bounds of classes of distance, each with its own rate.")
@click.option("--order", type=click.IntRange(1, 2), default=1, help="2 lets genes come from two generations back.")
@_edges
@_deme_sizes
@_choice("--scale", "standardised arcsine", "The scale on which frequencies are Gaussian.")
@_choice("--nugget", "auto free none", "More noise than binomial; auto is free if that fits clearly better.")
@click.option("--forecast", metavar="GENERATIONS", help="How far ahead to forecast, such as 1,5; by default 1 and 10.")
@_map_loci
@effective_loci_option
@sampling_options
@run_options("driftscape-star")
@data_options
def star(draws: int, thin: bool, **options: Any) -> None:
    """Deme size, migration and its direction: fit the space-time model to repeated samples in DATA."""
    run = Invocation.from_options(options)
    data = run.read(options)
    with run.progress.working(f"Placing {len(data.samples):,} samples in demes and generations"):
        from driftscape.star.model import STAR

        model = STAR(data, **options)
    run.fit("star", model, draws=draws, thin=thin)
