"""What is worked out from the data before any model."""
