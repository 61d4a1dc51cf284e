"""Compiling, climbing, sampling and diagnosing, for any model."""
