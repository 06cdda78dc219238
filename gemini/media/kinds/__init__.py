"""The kinds of file that a collection can hold. A new one is a file here and a line below."""

from gemini.media.kinds.base import Kind
from gemini.media.kinds.documents import Documents
from gemini.media.kinds.pictures import Pictures
from gemini.media.kinds.series import Series
from gemini.media.kinds.sounds import Sounds
from gemini.media.kinds.vectors import Vectors
from gemini.media.kinds.words import Words

# Where inputs suit several kinds equally, the first is taken.
KINDS: dict[str, type[Kind]] = {
    kind.name: kind for kind in (Pictures, Sounds, Vectors, Documents, Words, Series)
}
