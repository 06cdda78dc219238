"""The SQLite database that names the segments and holds the fresh writes."""
