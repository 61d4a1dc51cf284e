"""Mode finding, whitening, sampling and diagnosis, shared by every model family."""
