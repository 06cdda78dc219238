"""From users' data to rows: arrays, data frames, Python objects and sets."""
