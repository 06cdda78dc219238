"""Where commits go: memory, or a folder with a SQLite catalog and segment files."""
