"""The projected Wishart likelihood, and the reduction of allele counts to what it needs."""
