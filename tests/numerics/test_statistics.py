import numpy as np
import pytest

from jenkf.numerics.statistics import separate_modes


def shares(values):
    values = np.reshape(values, (len(values), -1))
    return [len(mode) / len(values) for mode in separate_modes(values, np.ones(len(values)))]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(1000, 10)),
        lambda rng: rng.standard_cauchy(size=(1000, 3)),
        lambda rng: rng.lognormal(0, 2, 1000),
        lambda rng: rng.uniform(size=(100, 2)),
        lambda rng: np.repeat(rng.normal(size=300), 4),
    ],
    ids=["normal", "heavy tails", "skewed", "few", "resampled"],
)
def test_one_mode_is_not_split(draw):
    assert all(shares(draw(np.random.default_rng(seed))) == [1] for seed in range(30))


def test_modes_of_any_width_and_share_are_told_apart():
    rng = np.random.default_rng(0)
    first = [rng.normal(0, 1, 600), rng.normal(8, 1e-6, 370), rng.normal(-30, 1, 30)]
    values = np.column_stack([rng.normal(size=1000), np.concatenate(first)])
    assert shares(values) == pytest.approx([0.6, 0.37, 0.03], abs=0.003)
    assert len(shares(np.arange(1000) % 10 + 0.02 * rng.normal(size=1000))) == 10
