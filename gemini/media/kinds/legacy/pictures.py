"""The first version of pictures."""

from pathlib import Path

from gemini.index import Index
from gemini.media.descriptors.pictures import describe_picture
from gemini.media.kinds.base import Described, Kind, Link, file_metadata, path_id
from gemini.media.kinds.pictures import Pictures
from gemini.media.readers.image import view
from gemini.media.results import Query

_DECODED_SIDE = 128


class PicturesV1(Pictures):
    """One descriptor for the whole of each picture. Duplicates are not confirmed."""

    duplicate_radius = 0.3

    def describe(self, path: Path) -> Described:
        picture, (width, height) = view(path, _DECODED_SIDE)
        metadata = file_metadata(path) | {"width": width, "height": height}
        return Described(describe_picture(picture)[None], [path_id(path)], [metadata])

    def file_queries(self, path: Path) -> list[Query]:
        return Kind.file_queries(self, path)

    def links(self, index: Index, radius: float) -> list[Link]:
        return Kind.links(self, index, radius)
