"""The output folder of a run, and the report in it."""
