"""The Beta random field."""
