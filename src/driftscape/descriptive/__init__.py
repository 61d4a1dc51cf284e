"""What the data show before any model: heterozygosity, FST and principal components."""
