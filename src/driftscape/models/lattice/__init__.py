"""The Gaussian lattice field."""
