"""Your own PyMC model, fitted as ours are. See ``driftscape.fit``."""
