"""The first version of long series."""

from gemini.media.kinds.series import Series


class SeriesInFileOrder(Series):
    """Series and queries both run as their files do, whatever their times say."""

    reorders = False
