"""Learning after reduction: the study of Yang, Chen and Li (2017), repeated."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import datasets, metrics
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.model_selection import train_test_split

import gemini
from benchmarks.support.harness import duration, options, table, timed, warn_if_busy
from gemini.embeddings import PCA, RandomProjection
from gemini.quality import compare, measure, plot_distortion

K, TERMS, CHECKED_QUERIES = 5, 10_000, 20
METHODS = {
    "Gaussian": RandomProjection(scaling="jl"),
    "sparse": RandomProjection(matrix="sparse", scaling="jl"),
    "PCA": PCA(),
}
SCORES = ("precision", "recall", "F1", "homogeneity", "completeness", "V-measure")
STEPS = ("reduce", "kNN", "k-means")
RATIO_EDGES = (0, 0.5, 0.7, 0.9, 0.95, 1.05, 1.1, np.inf)


class Subject(NamedTuple):
    """A labelled set, of which each run draws `classes` classes."""

    name: str
    objects: Any
    labels: np.ndarray
    classes: int
    dimensions: tuple[int, ...]


class Outcome(NamedTuple):
    """One method in one run."""

    dimension: int
    scores: list[float]
    seconds: list[float]
    histogram: np.ndarray


def subjects(folder: Path | None) -> list[Subject]:
    """20 Newsgroups (Ken Lang) and the Olivetti faces (AT&T Laboratories Cambridge)."""
    if folder is None:
        posts = datasets.fetch_20newsgroups(subset="all", remove=("headers",))
        counts, groups = (
            CountVectorizer(stop_words="english").fit_transform(posts.data),
            posts.target,
        )
        images, people = datasets.fetch_olivetti_faces(return_X_y=True)
    else:
        counts = sparse.load_npz(folder / "newsgroups.npz")
        with np.load(folder / "newsgroups.npz") as text, np.load(folder / "olivetti.npz") as faces:
            groups, images, people = text["labels"], faces["images"], faces["labels"]
    images = images.reshape(len(images), -1).astype(np.float32)
    # The larger dimensions are RandomProjection.dimension(n, 0.5) for 5,000 posts and 100 faces.
    return [
        Subject("text", sparse.csr_array(counts), groups, 5, (409, 40)),
        Subject("faces", images, people, 10, (222, 20)),
    ]


def draw(subject: Subject, seed: int) -> list[Any]:
    """Some classes, split 60:40: training objects, test objects, and the labels of both."""
    classes = np.random.default_rng(seed).permutation(np.unique(subject.labels))[: subject.classes]
    rows = np.flatnonzero(np.isin(subject.labels, classes))
    objects, labels = subject.objects[rows], subject.labels[rows]
    if sparse.issparse(objects):
        counts = objects[:, np.argsort(-objects.sum(axis=0), kind="stable")[:TERMS]]
        rows = np.flatnonzero(counts.sum(axis=1))  # An empty post would be everyone's neighbour.
        objects = TfidfTransformer().fit_transform(counts[rows]).astype(np.float32)
        labels = labels[rows]
    return train_test_split(objects, labels, test_size=0.4, stratify=labels, random_state=seed)


def neighbours(train: Any, test: Any) -> tuple[float, np.ndarray]:
    """The seconds that an index takes, and the ids it finds, once a scan agrees with it."""
    seconds, (distances, ids) = timed(lambda: gemini.Index.build(train).search(test, K))
    scanned = metrics.euclidean_distances(test[:CHECKED_QUERIES].astype(float), train.astype(float))
    if not np.allclose(distances[:CHECKED_QUERIES], np.sort(scanned)[:, :K], 1e-6, 1e-6):
        raise SystemExit("the index's neighbours are not a scan's")
    return seconds, ids


def majority(votes: np.ndarray) -> np.ndarray:
    """Each row's commonest label; of several, the one that comes first."""
    support = (votes[:, :, None] == votes[:, None, :]).sum(axis=2)
    return votes[np.arange(len(votes)), support.argmax(axis=1)]


def learn(split: list[Any], method: Any, seed: int) -> Outcome:
    """Reduce, unless `method` is None; then classify the test objects and cluster the others."""
    train, test, train_labels, test_labels = split
    reducing, ratios = 0.0, np.ones(1)
    if method is not None:
        reducing, reduced = timed(lambda: (method.fit_transform(train), method.transform(test)))
        ratios = measure(test, reduced[1], sample_size=300, seed=seed).ratios
        train, test = reduced
    searching, ids = neighbours(train, test)
    classifying = metrics.precision_recall_fscore_support(
        test_labels, majority(train_labels[ids]), average="macro", zero_division=0
    )
    k_means = KMeans(len(set(train_labels)), n_init=3, random_state=seed)
    clustering, clusters = timed(lambda: k_means.fit_predict(train))
    scores = [*classifying[:3], *metrics.homogeneity_completeness_v_measure(train_labels, clusters)]
    histogram = np.histogram(ratios, RATIO_EDGES)[0] / len(ratios)
    return Outcome(train.shape[1], scores, [reducing, searching, clustering], histogram)


def study(subject: Subject, runs: int) -> dict[tuple[str, int], list[Outcome]]:
    """Each method's outcomes, run by run. Within a run, all get the same split."""
    outcomes = defaultdict(list)
    for seed in [0, *range(runs)]:  # The first pass only compiles.
        split = draw(subject, seed)
        outcomes["original", 0].append(learn(split, None, seed))
        for dimension in subject.dimensions:
            for name, method in METHODS.items():
                method.set_params(n_components=dimension, seed=seed)
                outcomes[name, dimension].append(learn(split, method, seed))
    return {key: each[1:] for key, each in outcomes.items()}


def change(differences: np.ndarray) -> str:
    """The mean of paired differences, and its standard error."""
    return f"{differences.mean():+.3f} ± {differences.std(ddof=1) / len(differences) ** 0.5:.3f}"


def report(outcomes: dict[tuple[str, int], list[Outcome]]) -> str:
    """Tables of the mean scores, distortions and times."""
    original = np.array([outcome.scores for outcome in outcomes["original", 0]])
    scores, histograms, times = [], [], []
    for (name, _), runs in outcomes.items():
        dimensions, scored, seconds, shares = map(np.array, zip(*runs, strict=True))
        row = [name, f"{dimensions[0]:,}"]
        changes = [change(each) for each in (scored - original).T[[2, 5]]]
        if name == "original":
            changes = ["", ""]
        else:
            histograms.append(row + [f"{share:.0%}" for share in shares.mean(axis=0)])
        scores.append(row + [f"{score:.3f}" for score in scored.mean(axis=0)] + changes)
        times.append(row + [duration(mean) if mean else "" for mean in seconds.mean(axis=0)])
    first = ["method", "dimension"]
    return "\n".join(
        [
            table([*first, *SCORES, "change in F1", "change in V"], scores),
            table([*first, *(f"from {edge}" for edge in RATIO_EDGES[:-1])], histograms),
            table([*first, *STEPS], times),
        ]
    )


def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--data", type=Path, help="holds newsgroups.npz and olivetti.npz (default: download them)"
    )
    parser.add_argument("--plots", type=Path, help="a folder for the distortion histograms")
    arguments = parser.parse_args()
    warn_if_busy()
    runs = 2 if arguments.quick else 20
    for subject in subjects(arguments.data):
        if arguments.quick:
            subject = subject._replace(classes=2, dimensions=subject.dimensions[1:])
        print(f"### {subject.name}, means of {runs} runs\n\n{report(study(subject, runs))}")
        if arguments.plots:
            arguments.plots.mkdir(parents=True, exist_ok=True)
            methods = [method.set_params(seed=0) for method in METHODS.values()]
            comparison = compare(draw(subject, 0)[0], methods, subject.dimensions, sample_size=1500)
            plot_distortion(comparison).savefig(arguments.plots / f"{subject.name}.png")


if __name__ == "__main__":
    main()
