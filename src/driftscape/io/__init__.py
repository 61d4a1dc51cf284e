"""Recognising and reading the user's files."""
