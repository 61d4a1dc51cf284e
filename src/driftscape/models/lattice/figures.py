"""Figures that set a lattice fit against its data."""

import xarray as xr
from matplotlib.axes import Axes

from driftscape.errors import InputError
from driftscape.models.demes.estimates import DemeEstimates
from driftscape.models.demes.figures import observed_correlations
from driftscape.report.style import COLOURS, FAINT, INK, axes_for, legend_above


def _group(fit: DemeEstimates, name: str, needs: str) -> xr.Dataset:
    if name not in fit.idata.children:
        raise InputError(f"This figure needs {needs}, which the fit did not have.")
    return fit.idata[name].to_dataset()


def lattice_correlation(fit: DemeEstimates, *, ax: Axes | None = None) -> Axes:
    """Observed and fitted correlation between demes against their distance, with Kimura and Weiss's curve."""
    group = _group(fit, "correlation", "sampling places")
    ax, distance = axes_for(ax), group["distance"]
    observed_correlations(ax, group, color=INK, lw=1, label="Observed")
    ax.plot(distance, group["fitted"], color=COLOURS[0], lw=2, label="Fitted, in this habitat")
    if "theory" in group:
        ax.plot(group["theory_distance"], group["theory"], "--", color=COLOURS[1], label="Theory, endless habitat")
    ax.set(xlabel=f"Distance ({fit.record['unit']})", ylabel="Correlation of allele frequencies", xlim=(0, None))
    legend_above(ax)
    return ax


def spectrum(fit: DemeEstimates, *, ax: Axes | None = None) -> Axes:
    """Observed over fitted variance in classes of spatial patterns, from broad to fine."""
    group, ax = fit.idata["spectrum"], axes_for(ax, height=3.4)
    roughness = group["roughness"]
    ax.fill_between(roughness, group["lower"], group["upper"], color=COLOURS[4], alpha=0.4, lw=0, label="Chance (90%)")
    ax.axhline(1, color=FAINT, lw=0.8)
    ax.plot(roughness, group["ratio"], "o-", color=INK, lw=1, ms=4, label="Observed")
    ax.set(xlabel="Roughness of the pattern (eigenvalue)", ylabel="Observed over fitted variance", xscale="log")
    legend_above(ax)
    return ax


def normality(fit: DemeEstimates, *, ax: Axes | None = None) -> Axes:
    """The Q-Q plot of the loci's squared Mahalanobis distances."""
    group = _group(fit, "normality", "more loci, typed in the same demes")
    ax = axes_for(ax, 4.8, 4.2)
    ax.axline((group["expected"][0].item(),) * 2, slope=1, color=FAINT, lw=0.8)
    ax.plot(group["expected"], group["observed"], "o", color=COLOURS[0], ms=3.5)
    ax.set(xlabel="Expected for Gaussian frequencies", ylabel="Observed squared distance")
    return ax
