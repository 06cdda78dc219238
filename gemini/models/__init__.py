"""The models that turn text and pictures into vectors: naming, loading, checking and running."""

from gemini.models.model import Model, ModelLike, ModelRecord

__all__ = ["Model", "ModelLike", "ModelRecord"]
