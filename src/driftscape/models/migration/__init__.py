"""Migration that varies over the map. The model is ``driftscape.MigrationMap``."""
