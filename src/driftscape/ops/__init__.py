"""PyTensor Ops and PyMC distributions. The mathematics is in ``kernels``."""
