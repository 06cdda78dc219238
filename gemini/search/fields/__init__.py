"""Indexing and searching objects of several fields. Each field is searched as a plain index is."""
