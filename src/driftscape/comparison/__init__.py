"""Comparing admixture models on held-out blocks of loci, and choosing among them."""
