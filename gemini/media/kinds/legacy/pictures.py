"""The first version of pictures."""

from pathlib import Path

from gemini.index import Index
from gemini.media.descriptors.pictures import describe_picture
from gemini.media.kinds.base import Described, Kind, file_metadata, id_path, path_id
from gemini.media.kinds.pictures import thumbnail
from gemini.media.readers.image import PICTURE_SUFFIXES, view
from gemini.media.results import Match, Preview, Query

_DECODED_SIDE = 128


class PicturesV1(Kind):
    """One descriptor for the whole of each picture. Duplicates are not confirmed."""

    name = "pictures"
    suffixes = PICTURE_SUFFIXES
    duplicate_radius = 0.3
    caps_candidates = True
    threads = None

    def describe(self, path: Path) -> Described:
        picture, (width, height) = view(path, _DECODED_SIDE)
        metadata = file_metadata(path) | {"width": width, "height": height}
        return Described(describe_picture(picture)[None], [path_id(path)], [metadata])

    def preview_query(self, query: Query) -> Preview:
        return thumbnail(query.path or Path(query.label))

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return thumbnail(id_path(match.id))
