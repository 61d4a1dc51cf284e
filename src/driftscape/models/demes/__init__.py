"""What the lattice and STAR models share: demes in a habitat, their frequencies, and Gaussian likelihoods."""
