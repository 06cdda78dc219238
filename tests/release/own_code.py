"""A user's own code. The frozen pickles name it, so nothing here may move or be renamed."""

import numpy as np

from gemini.embeddings import LowerBound


def city_blocks(a, b):
    return float(sum(abs(x - y) for x, y in zip(a, b, strict=True)))


class FirstColumns(LowerBound):
    def transform(self, objects):
        return np.asarray(objects)[:, :3]
