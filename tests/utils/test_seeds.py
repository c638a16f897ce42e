import numpy as np

from skgeograph.utils.validation import as_generator


def test_no_seed_follows_the_global_state():
    def draw(seed):
        np.random.seed(seed)  # noqa: NPY002
        return [as_generator(None).random() for _ in range(2)]

    state = np.random.get_state()  # noqa: NPY002
    first, again, other = draw(0), draw(0), draw(1)
    np.random.set_state(state)  # noqa: NPY002
    assert first == again != other and first[0] != first[1]
