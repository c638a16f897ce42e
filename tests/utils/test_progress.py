import numpy as np
import pytest
from sklearn.datasets import make_moons

from skgeograph import (
    KernelGraphTransformer,
    KernelPCAApprox,
    LaplacianLabelPropagation,
    SparsifiedSpectralClustering,
    SparsifiedSpectralEmbedding,
)
from skgeograph.utils import progress


def test_a_portion_is_a_part_of_the_work_that_is_left_and_progress_never_falls():
    shown = []
    with progress.reporting_to(shown.append):
        progress.report(0.2)
        with progress.portion(0.5):
            assert list(progress.counted("ab", 2)) == ["a", "b"]
        progress.report(0.1)
        with progress.portion(1.0):
            progress.report_error(1e-2, 1e-8)
    progress.report(0.5)
    assert shown == pytest.approx([0.2, 0.4, 0.6, 0.7, 1.0])


@pytest.mark.parametrize(
    ("model", "n_noise", "stage"),
    [
        (SparsifiedSpectralClustering(2), 10, "comparing clusterings"),
        (SparsifiedSpectralClustering("auto"), 10, "counting the clusters"),
        (SparsifiedSpectralEmbedding(), 1, "finding eigenvectors"),
        (LaplacianLabelPropagation(), 1, "spreading"),
        (KernelPCAApprox(gamma=1.0), 10, "finding components"),
        (KernelGraphTransformer(kernel="rbf", gamma=1.0, eps=0.9), 0, "sparsifying"),
    ],
)
def test_the_bar_of_a_long_stage_moves_before_it_ends(model, n_noise, stage, monkeypatch):
    from tqdm.auto import tqdm

    shown, update = [], tqdm.update

    def record(bar, step):
        update(bar, step)
        if stage in bar.desc:
            shown.append(bar.n)

    monkeypatch.setattr(tqdm, "update", record)
    X, y = make_moons(3000, noise=0.15, random_state=0)
    X = np.hstack([X, np.random.default_rng(0).normal(0, 0.2, (len(X), n_noise))])
    model.set_params(verbose=True, random_state=0).fit(X, np.where(np.arange(3000) < 20, y, -1))
    assert len(set(shown)) >= 3 and shown == sorted(shown) and 0 < shown[0] < shown[-1] < 1
