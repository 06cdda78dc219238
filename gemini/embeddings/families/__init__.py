"""The base classes of the embeddings, and the numerics that they share."""
