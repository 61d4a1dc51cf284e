"""What every model family's front door shares: its options, its priors, and the steps of a fit."""
