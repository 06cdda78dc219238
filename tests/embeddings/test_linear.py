"""The linear methods against NumPy's SVD and SciPy's transforms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, sparse
from scipy.spatial.distance import pdist

from gemini.embeddings import DCT, LSI, PAA, PCA, Chain, LocalPCA, QueryBased, RandomProjection
from gemini.embeddings.families import spectrum as spectrum_module
from tests.embeddings.samples import assert_same_up_to_sign, decaying, sheets


def svd(objects, centre=True):
    """Coordinates, singular values and axes."""
    objects = np.asarray(objects, np.float64)
    left, values, axes = np.linalg.svd(objects - centre * objects.mean(axis=0), full_matrices=False)
    return left * values, values, axes


def counts(rows, width, seed=0):
    rng = np.random.default_rng(seed)
    topics = rng.gamma(0.05, 1, (6, width)) * np.arange(1, 7)[:, None]
    return rng.poisson(topics[rng.integers(6, size=rows)] * rng.random((rows, 1)))


@pytest.fixture(params=[False, True], ids=["exact", "randomised"])
def solver(request, monkeypatch):
    monkeypatch.setattr(spectrum_module, "_is_exact_affordable", lambda *_: not request.param)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("shape", [(400, 300), (120, 400)])
@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize(
    "form", [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_matrix]
)
def test_pca_is_the_svd(shape, centre, form):
    objects = counts(*shape)
    points, values, _ = svd(objects, centre)
    pca = PCA(4, center=centre)
    assert_same_up_to_sign(pca.fit_transform(form(objects)), points[:, :4], atol=1e-4)
    assert_allclose(pca.singular_values_, values[:4])
    assert_allclose(pca.explained_variance_, values[:4] ** 2 / (len(objects) - 1))
    assert_allclose(pca.explained_variance_ratio_, values[:4] ** 2 / (values**2).sum())
    assert_allclose(pca.components_ @ pca.components_.T, np.eye(4), atol=1e-13)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("shape", [(200, 150), (150, 200)])
@pytest.mark.parametrize("rank", [0, 2, 25])
def test_axes_stay_orthonormal_beyond_the_rank(shape, rank):
    rng = np.random.default_rng(0)
    objects = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    pca = PCA(10).fit(objects)
    assert_allclose(pca.components_ @ pca.components_.T, np.eye(10), atol=1e-12)
    assert_allclose(pca.singular_values_, svd(objects)[1][:10], atol=1e-4)


def test_very_wide_data_is_fitted_without_a_gram_matrix(monkeypatch):
    objects = decaying(1100, 2500, rate=0.9).astype(np.float32)
    variances = np.linalg.eigvalsh(np.cov(objects))[::-1]
    monkeypatch.delattr(spectrum_module.Centred, "gram")
    assert_allclose(
        PCA(5).fit(objects).explained_variance_ratio_, (variances / variances.sum())[:5], 0.02
    )


def test_large_sparse_products_are_split_without_loss():
    objects = sparse.random_array((900, 700), density=0.3, rng=0, format="csr")
    projection = RandomProjection(100).fit(objects)
    assert_allclose(
        projection.transform(objects), projection.transform(objects.toarray()), atol=1e-12
    )


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("f4", 1, 0), ("f4", 1, 1e3), ("f4", 1e30, 0), ("f4", 1e-30, 9), ("f8", 1e250, 1e9)],
)
def test_pca_at_any_scale_and_offset(dtype, scale, offset):
    objects = ((decaying(500, 12) + offset) * scale).astype(dtype)
    points, values, _ = svd(objects.astype(float) / scale)
    pca = PCA(3)
    found = pca.fit_transform(objects)
    assert found.dtype == dtype
    assert_same_up_to_sign(found.astype(float) / scale, points[:, :3], atol=5e-5)
    assert_allclose(pca.explained_variance_ratio_, values[:3] ** 2 / (values**2).sum(), 1e-4)


@pytest.mark.parametrize("share", [0.3, 0.85, 0.999])
def test_a_share_takes_the_fewest_axes_that_reach_it(share):
    objects = decaying(300, 400, rate=0.98)
    variances = svd(objects)[1] ** 2
    expected = np.argmax(variances.cumsum() >= share * variances.sum()) + 1
    assert PCA(share).fit_transform(objects).shape == (300, expected)


def test_inverse_transform_loses_only_the_dropped_variance():
    objects = decaying(100, 8) + 5
    pca, whole = PCA(3).fit(objects), PCA().fit(objects)
    lost = np.square(pca.inverse_transform(pca.transform(objects)) - objects).sum()
    assert lost == pytest.approx(np.square(svd(objects)[1][3:]).sum())
    assert_allclose(whole.inverse_transform(whole.transform(objects[0])), objects[0])
    scaled = RandomProjection(8, scaling="jl").fit(objects)
    assert_allclose(scaled.inverse_transform(scaled.transform(objects)), objects)


@pytest.mark.parametrize("wanted", [3, 0.9])
@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_partial_fit_is_one_fit_on_all_batches(wanted, centre, form):
    objects = decaying(200, 20) + np.linspace(0, 0.5, 200)[:, None]
    online, whole = PCA(wanted, center=centre), PCA(wanted, center=centre).fit(objects)
    for batch in np.split(objects, [1, 2, 2, 9, 150]):
        online.partial_fit(form(batch))
    assert online.n_samples_seen_ == 200
    assert_allclose(online.transform(objects), whole.transform(objects), atol=1e-9)
    assert_allclose(online.explained_variance_, whole.explained_variance_)
    assert_allclose(online.explained_variance_ratio_, whole.explained_variance_ratio_)


def test_partial_fit_on_wide_data_keeps_little_and_stays_close():
    objects, online = decaying(300, 1500, rate=0.9), PCA(4)
    for batch in np.split(objects, 6):
        online.partial_fit(batch)
    variances = svd(objects)[1] ** 2
    assert_allclose(online.explained_variance_ratio_, variances[:4] / variances.sum(), 1e-3)
    assert len(online._tracked.axes) == 24


def test_partial_fit_goes_on_from_fit_and_a_bad_batch_changes_nothing():
    objects = decaying(100, 6)
    pca = PCA(2).fit(objects[:50])
    with pytest.raises(ValueError, match="row 1 holds NaN in column 0"):
        pca.partial_fit(sparse.csr_array([[0] * 6, [np.nan] * 6]))
    assert_allclose(pca.partial_fit(objects[50:]).components_, PCA(2).fit(objects).components_)
    assert pca.fit(objects[:10]).n_samples_seen_ == 10


def test_repeated_sparse_entries_are_summed_and_left_alone():
    repeated = sparse.csr_array(([1.0, 2, 4, 1], [1, 1, 0, 2], [0, 2, 3, 4]), (3, 3))
    found, expected = PCA(1).fit(repeated), PCA(1).fit([[0, 3, 0], [4, 0, 0], [0, 0, 1]])
    assert_allclose(found.explained_variance_ratio_, expected.explained_variance_ratio_)
    assert repeated.data.tolist() == [1, 2, 4, 1]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-6)])
@pytest.mark.parametrize("rank", [3, 30])
def test_randomised_lsi_finds_singular_values_that_fall_steeply(rank, dtype, tolerance):
    rng, values = np.random.default_rng(0), 0.5 ** np.arange(rank)
    left, right = (np.linalg.qr(rng.normal(size=(side, rank)))[0] for side in (700, 1500))
    lsi = LSI(6).fit((left * values @ right.T).astype(dtype))
    assert_allclose(lsi.singular_values_[:rank], values[:6], tolerance)
    assert_allclose(lsi.components_ @ lsi.components_.T, np.eye(6), atol=tolerance)


def test_lsi_of_empty_documents_unused_terms_and_spare_axes():
    table = np.array([[1, 2, 0], [2, 4, 0], [0, 0, 0]])
    lsi = LSI(3).fit(table)
    assert_allclose(lsi.fold_in([1, 0, 1]), [0.2 / 5**0.5, 0, 0], atol=1e-12)
    assert_allclose(lsi.document_similarity(table)[2], 0)
    with pytest.raises(ValueError, match="no term 3"):
        lsi.term_similarity([3])


@pytest.mark.parametrize("matrix", ["gaussian", "sign", "sparse"])
@pytest.mark.parametrize(("count", "width"), [(2, 2), (3, 4), (40, 40), (30, 500)])
def test_random_axes_are_orthonormal(matrix, count, width):
    for seed in range(10):
        axes = RandomProjection(count, seed, matrix=matrix).fit(np.ones((1, width))).components_
        assert_allclose(axes @ axes.T, np.eye(count), atol=1e-13)


def test_the_seed_picks_the_random_axes():
    first, second = (RandomProjection(2, seed).fit(np.eye(5)).components_ for seed in (1, 2))
    assert np.abs(first - second).max() > 0.1


def test_a_chain_is_its_steps_in_turn():
    table, steps = sparse.csr_array(counts(80, 2000)), [RandomProjection(200), LSI(5)]
    points = Chain(steps).fit_transform(table)
    assert not hasattr(steps[0], "components_")
    between = RandomProjection(200).fit_transform(table)
    assert_same_up_to_sign(points, svd(between, centre=False)[0][:, :5])


@pytest.mark.parametrize("width", [1, 7, 64])
def test_dct_is_scipys(width):
    series = np.random.default_rng(0).normal(size=(5, width))
    assert_allclose(DCT(6).fit_transform(series), fft.dct(series, norm="ortho")[:, :6], atol=1e-13)


def test_paa_takes_scaled_means_of_uneven_pieces():
    paa = PAA(3).fit([[1, 2, 3, 10, 20, 5, 7]])
    points = paa.transform([1, 2, 3, 10, 20, 5, 7])
    assert_allclose(points, [2 * 3**0.5, 15 * 2**0.5, 6 * 2**0.5])
    assert_allclose(paa.inverse_transform(points), [2, 2, 2, 15, 15, 6, 6])


@pytest.mark.parametrize("reducer", [None, PCA(2), RandomProjection(2, scaling="jl")], ids=repr)
@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_array])
def test_kept_columns_are_untouched(reducer, form):
    table = form(decaying(50, 8) / 3 + 1000)
    reduced = QueryBased([5, 1], reducer).fit_transform(table)
    assert_array_equal(reduced[:, :2], sparse.csr_array(table).toarray()[:, [5, 1]])


def test_kept_columns_by_name():
    frame = pd.DataFrame(decaying(20, 3), columns=["a", "b", "c"])
    fitted = QueryBased(["c"], PCA(1)).fit(frame)
    assert_array_equal(fitted.transform(frame)[:, 0], frame["c"])
    assert_array_equal(QueryBased(["c", "b", "a"]).fit_transform(frame), frame[["c", "b", "a"]])
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(frame[["c", "b", "a"]])
    with pytest.raises(ValueError, match="no column 'd'; the columns are 'a', 'b', 'c'"):
        QueryBased(["d"]).fit(frame)
    with pytest.raises(ValueError, match="row 1 holds 9007199254740993"):
        QueryBased(["id"]).fit_transform(pd.DataFrame({"id": [1, 2**53 + 1], "x": [0.5, 1]}))


def test_local_pca_finds_the_flat_clusters_that_one_pca_cannot():
    objects, labels = sheets(4, 100)
    local = LocalPCA(2, n_clusters=4).fit(objects)
    points, clusters = local.transform(objects), local.predict(objects)
    assert_array_equal(pdist(clusters[:, None]) == 0, pdist(labels[:, None]) == 0)
    assert np.abs(local.inverse_transform(points, clusters) - objects).max() < 0.01
    whole = PCA(2).fit(objects)
    assert np.abs(whole.inverse_transform(whole.transform(objects)) - objects).max() > 1
    with pytest.raises(ValueError, match="from 0 to 3"):
        local.inverse_transform(points[0], 4)
