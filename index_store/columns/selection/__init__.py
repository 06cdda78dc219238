"""Which rows pass a filter, at a cost that follows the number of matches."""
