"""The true distances. Those without parameters are chosen by name, as in `metric="cosine"`."""

__all__: list[str] = []
