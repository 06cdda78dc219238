"""The kinds of file whose descriptors come from a model, and so follow their meaning."""
