"""Data and obvious reference computations for the toolbox's tests."""

import numpy as np

from gemini.embeddings import (
    DCT,
    LLE,
    LSI,
    MDS,
    MVU,
    PAA,
    PCA,
    Chain,
    FastMap,
    Isomap,
    KernelPCA,
    KLandmarks,
    LaplacianEigenmaps,
    LocalPCA,
    QueryBased,
    RandomProjection,
)

# Each gives three coordinates.
CONTRACTIVE = [
    PCA(3),
    PCA(3, center=False),
    LocalPCA(3, n_clusters=3),
    LSI(3),
    RandomProjection(3),
    RandomProjection(3, matrix="sign"),
    RandomProjection(3, matrix="sparse"),
    Chain([RandomProjection(6), PCA(3)]),
    Chain([KLandmarks(5), FastMap(3)]),
    FastMap(3),
    FastMap(3, signed=True),
    KLandmarks(3),
    DCT(3),
    PAA(3),
    QueryBased([0], PCA(2)),
    QueryBased([-1], RandomProjection(2)),
]
NOT_CONTRACTIVE = [
    RandomProjection(3, scaling="jl"),
    Chain([RandomProjection(6, scaling="jl"), PCA(3)]),
    Chain([PCA(5), Isomap(3, n_landmarks=40)]),
    QueryBased([0], RandomProjection(2, scaling="jl")),
    MDS(3, n_landmarks=40),
    MDS(3, method="stress", n_landmarks=40),
    KernelPCA(3, n_landmarks=40),
    Isomap(3, n_landmarks=40),
    LLE(3, n_landmarks=40),
    LaplacianEigenmaps(3, n_landmarks=40),
    MVU(3, n_landmarks=12),
]
METHODS = CONTRACTIVE + NOT_CONTRACTIVE


def decaying(rows, width, seed=0, rate=0.7):
    """Gaussian rows whose variance falls off along randomly turned axes."""
    rng = np.random.default_rng(seed)
    rank = min(width, 200)
    axes = np.linalg.qr(rng.normal(size=(width, rank)))[0].T
    return rng.normal(size=(rows, rank)) * rate ** np.arange(rank) @ axes


def sheets(count, each, width=24, seed=0):
    """Far-apart clusters, each nearly flat in two directions of its own, and their labels."""
    rng = np.random.default_rng(seed)
    parts = [
        rng.normal(size=(each, 2)) @ rng.normal(size=(2, width)) + 10 * rng.normal(size=width)
        for _ in range(count)
    ]
    noise = rng.normal(0, 1e-3, (count * each, width))
    return np.vstack(parts) + noise, np.repeat(np.arange(count), each)


def spiral(count):
    """Points along a plane spiral in three dimensions, and how far along it each lies."""
    angles = np.sqrt(np.linspace(9, 100, count))
    points = np.column_stack([angles * np.cos(angles), angles * np.sin(angles), np.ones(count)])
    return points, np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]


def assert_same_up_to_sign(found, expected, atol=1e-9):
    signs = np.sign((found * expected).sum(axis=0))
    np.testing.assert_allclose(found * signs, expected, rtol=0, atol=atol)
