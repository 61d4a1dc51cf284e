"""Projections, grids, habitats, outlines and rasters."""
