"""What can go wrong with a stored collection."""


class StoreError(Exception):
    """A stored collection could not be read or written."""


class DamagedStoreError(StoreError):
    """A file of the collection is missing, cut short or altered. The message names it."""


class LockedStoreError(StoreError):
    """Another writer held the collection for longer than this one would wait."""


class NewerFormatError(StoreError):
    """The collection was written by a later release, in a format this one does not know."""
