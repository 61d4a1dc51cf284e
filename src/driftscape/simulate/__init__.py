"""Simulators of allele counts with known truth."""

from driftscape.simulate.admixed import admixture
from driftscape.simulate.drift import grid_neighbours, wright_fisher
from driftscape.simulate.simulation import Simulation

__all__ = ["Simulation", "admixture", "grid_neighbours", "wright_fisher"]
