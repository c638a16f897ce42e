"""New rows, calibration, rare tags, wrong labels and unseen classes, beside logistic regression.

The figures are means over the dense sets of --data that have more than three features, each cut to
1,500 rows. Without --data they are for scikit-learn's digits.
"""

import warnings

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, pairwise_distances, roc_auc_score
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from skgeograph import LaplacianLabelPropagation

from ._data import few_labels, read
from ._harness import Table

# Classes with fewer rows than this are dropped, so that each has rows to label and rows to test.
LEAST_CLASS = 40
# Each figure has a mean for us and one for the peer.
FIGURES = (
    "new rows, accuracy",
    "new rows, calibration error",
    "new rows, log loss",
    "rare tag, average precision",
    "batch of one class, accuracy",
    "wrong labels, average precision",
    "unseen classes, area under ROC",
)


def propagate(X, few):
    return LaplacianLabelPropagation(random_state=0).fit(X, few)


def logistic(X, few, queries, count):
    """The probabilities of all `count` classes, from the labelled rows alone."""
    known, unit = few >= 0, np.median(pairwise_distances(X[:300]))
    model = LogisticRegression(C=100, max_iter=150).fit(X[known] / unit, few[known])
    probabilities = np.zeros((len(queries), count))
    probabilities[:, model.classes_] = model.predict_proba(queries / unit)
    return probabilities


def calibration_error(probabilities, y):
    """The mean gap between confidence and accuracy, over five equal bins."""
    confidence = probabilities.max(axis=1)
    gaps = (confidence - (probabilities.argmax(axis=1) == y))[np.argsort(confidence)]
    return sum(abs(part.sum()) for part in np.array_split(gaps, 5)) / len(y)


def new_rows(X, y):
    """A third of the rows of each class is new, and ten of the others have a label."""
    new = np.zeros(len(y), bool)
    new[np.argsort(y, kind="stable")[::3]] = True
    few, truth = few_labels(y[~new], 10), y[new]
    ours = propagate(X[~new], few).predict_proba(X[new])
    both = ours, logistic(X[~new], few, X[new], y.max() + 1)
    yield [np.mean(each.argmax(axis=1) == truth) for each in both]
    yield [calibration_error(each, truth) for each in both]
    yield [-np.log(each[np.arange(len(truth)), truth].clip(1e-4)).mean() for each in both]


def rare_tag(X, y):
    """The first class is cut to 30 rows. Ten rows with it have a label, and ten without."""
    rows = np.append(np.flatnonzero(y == 0)[:30], np.flatnonzero(y > 0))
    X, tag = X[rows], 1 * (y[rows] == 0)
    few = few_labels(tag, 10)
    both = propagate(X, few).label_distributions_, logistic(X, few, X, 2)
    yield [average_precision_score(tag[few < 0], each[few < 0, 1]) for each in both]


def one_class_batch(X, y):
    """Every class has ten labels, and all other rows are of the largest."""
    few, common = few_labels(y, 10), np.bincount(y).argmax()
    X, few = (each[(few >= 0) | (y == common)] for each in (X, few))
    both = propagate(X, few).label_distributions_, logistic(X, few, X, y.max() + 1)
    yield [np.mean(each[few < 0].argmax(axis=1) == common) for each in both]


def wrong_labels(X, y):
    """A fifth of 20 labels a class is changed. The peer is cross-validated."""
    few, count, rng = few_labels(y, 20), y.max() + 1, np.random.default_rng(0)
    known = np.flatnonzero(few >= 0)
    wrong = rng.permutation(known)[: len(known) // 5]
    few[wrong] = (few[wrong] + rng.integers(1, count, len(wrong))) % count
    theirs = np.zeros((len(y), count))
    for train, test in KFold(5, shuffle=True, random_state=0).split(known):
        theirs[known[test]] = logistic(X[known[train]], few[known[train]], X[known[test]], count)
    both = propagate(X, few).held_out_distributions_, theirs
    is_wrong = few[known] != y[known]
    yield [average_precision_score(is_wrong, -each[known, few[known]]) for each in both]


def unseen_classes(X, y):
    """A quarter of the classes has no label. The peer's score is its largest probability."""
    seen = y >= (y.max() + 1) // 4
    few = np.where(seen, few_labels(y, 10), -1)
    both = propagate(X, few).score_samples(X), logistic(X, few, X, y.max() + 1).max(axis=1)
    yield [np.nan if seen.all() else roc_auc_score(seen[few < 0], each[few < 0]) for each in both]


def data_sets(options):
    if options.data is None:
        X, y = load_digits(return_X_y=True)
        yield X[: options.size(None, 600)], y[: options.size(None, 600)]
        return
    for path in sorted(options.data.glob("*.npz")):
        data = read(path, 1500)
        if data is None or data[0].shape[1] <= 3:
            continue
        X, y = data
        kept = (y >= 0) & (np.bincount(y + 1)[y + 1] >= LEAST_CLASS)
        classes, y = np.unique(y[kept], return_inverse=True)
        if len(classes) > 1:
            yield scale(X[kept]) if path.stem.startswith("table") else X[kept], y
            if options.quick:
                return


def run(options):
    tasks = new_rows, rare_tag, one_class_batch, wrong_labels, unseen_classes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The peer stops early, and some graphs are in pieces.
        found = [[pair for task in tasks for pair in task(X, y)] for X, y in data_sets(options)]
    table = Table(34, f"mean of {len(found)} sets", "ours", "logistic")
    for name, means in zip(FIGURES, np.nanmean(found, axis=0), strict=True):
        table.row(name, *means)
