"""Simulators of allele counts with known truth."""

from driftscape.simulate.admixed import admixture
from driftscape.simulate.drift import grid_neighbours, wright_fisher
from driftscape.simulate.simulation import Simulation
from driftscape.simulate.stepping import lattice, star

__all__ = ["Simulation", "admixture", "grid_neighbours", "lattice", "star", "wright_fisher"]
