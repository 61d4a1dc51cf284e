"""PyMC distributions and PyTensor functions, for use in your own models."""

from driftscape.admixture.distribution import Ancestry
from driftscape.admixture.pymc_model import admixture_covariance
from driftscape.wishart.distribution import ProjectedWishart
from driftscape.wishart.ops import projected_score

__all__ = ["Ancestry", "ProjectedWishart", "admixture_covariance", "projected_score"]
