"""The columns beside the objects: ids, metadata, and masks of rows."""
