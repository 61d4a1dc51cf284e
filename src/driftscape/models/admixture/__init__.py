"""The spatial admixture model: clusters, with isolation by distance inside each."""
