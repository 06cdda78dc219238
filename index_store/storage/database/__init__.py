"""An index in an SQL database. Only `place` may be imported without loading SQLAlchemy."""
