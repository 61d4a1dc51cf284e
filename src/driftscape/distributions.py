"""PyMC distributions and PyTensor functions, for use in your own models."""

from driftscape.models.admixture.pymc_model import reference_penalty
from driftscape.ops.admixture import Ancestry, admixture_covariance
from driftscape.ops.beta import BetaField, LogitBetaField, beta_logit, beta_score, cross_matern, matern
from driftscape.ops.demes import LatticeField, STARField, lattice_covariance
from driftscape.ops.migration import MigrationField, migration_covariance
from driftscape.ops.wishart import ProjectedWishart, projected_score

__all__ = [
    "Ancestry",
    "BetaField",
    "LatticeField",
    "LogitBetaField",
    "MigrationField",
    "ProjectedWishart",
    "STARField",
    "admixture_covariance",
    "beta_logit",
    "beta_score",
    "cross_matern",
    "lattice_covariance",
    "matern",
    "migration_covariance",
    "projected_score",
    "reference_penalty",
]
