"""Vectors for the engine's tests."""

import numpy as np
from hypothesis import strategies as st

from gemini.embeddings import PCA, FastMap, RandomProjection

EMBEDDINGS = [None, PCA(5), FastMap(6), RandomProjection(7)]


def decaying(count, width, seed=0):
    """Rotated Gaussian rows whose spectrum falls off, as real data's does."""
    rotation = np.linalg.qr(np.random.default_rng(width).standard_normal((width, width)))[0]
    rows = np.random.default_rng(seed).standard_normal((count, width)) / np.arange(1, width + 1)
    return (rows @ rotation).astype(np.float32)


def _outliers(rng, shape):
    rows = rng.standard_normal(shape)
    rows[:: shape[0] // 3 + 1] *= 10.0 ** rng.integers(3, 60)
    return rows


def _near_copies(rng, shape):
    centres = rng.standard_normal((3, shape[1]))[rng.integers(0, 3, shape[0])]
    return centres + rng.standard_normal(shape) * 10.0 ** -rng.integers(3, 16)


KINDS = {
    "noise": lambda rng, shape: rng.standard_normal(shape),
    "grid": lambda rng, shape: rng.integers(-1, 2, shape).astype(float),
    "copies": lambda rng, shape: np.tile(rng.standard_normal(shape[1]), (shape[0], 1)),
    "near copies": _near_copies,
    "rank two": lambda rng, shape: rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])),
    "unequal norms": lambda rng, shape: rng.normal(size=shape) * rng.lognormal(0, 6, (shape[0], 1)),
    "unequal columns": lambda rng, shape: rng.normal(size=shape) * rng.lognormal(0, 9, shape[1]),
    "mostly zero": lambda rng, shape: rng.normal(size=shape) * (rng.random(shape) < 0.05),
    "outliers": _outliers,
}


@st.composite
def awkward(draw, counts=(1, 2, 15, 17, 70, 257, 700, 4200)):
    """Objects and four queries: a stored object, two of their kind, and one far away."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    count = draw(st.sampled_from(counts))
    width = draw(st.sampled_from([1, 2, 3, 15, 16, 17, 32, 33, 70, 130]))
    rows = KINDS[draw(st.sampled_from(sorted(KINDS)))](rng, (count + 2, width))
    rows += draw(st.sampled_from([0, 0, 1e3, 1e12]))
    far = rng.standard_normal(width) * 10.0 ** draw(st.sampled_from([-30, 2, 9, 30]))
    scale = 10.0 ** draw(st.sampled_from([0, 0, -310, -160, -25, 25, 160]))
    return rows[:count] * scale, np.vstack([rows[count // 2], rows[count:], far]) * scale
