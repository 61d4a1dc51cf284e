"""The allele-count data model and its readers. Nothing here needs PyMC."""
