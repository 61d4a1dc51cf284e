"""The result type that all model families share: its verdict, tables and files."""
