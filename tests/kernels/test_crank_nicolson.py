"""The proposal is reversible for its mixture, whose density it reports."""

import jax
import numpy as np
import pytest
from scipy import stats

from jenkf.kernels.crank_nicolson import Reference
from jenkf.numerics.gaussian import Normal
from jenkf.numerics.mixture import Mixture, degrees_of_freedom

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 40_000
SHARES = np.array([0.3, 0.7])
MEANS = np.array([[-1.5, 0.0], [1.0, 1.0]])
FACTORS = np.array([[[0.4, 0], [0.3, 0.5]], [[1.0, 0], [-0.5, 1.5]]])
SHIFT, FRAME = np.array([3.0, -1.0]), np.array([[2.0, 0], [1.0, 0.25]])
COMPONENTS = [
    stats.multivariate_t(SHIFT + FRAME @ mean, FRAME @ f @ f.T @ FRAME.T, degrees_of_freedom(2))
    for mean, f in zip(MEANS, FACTORS, strict=True)
]
propose = jax.jit(Reference.propose)


def draws(rng):
    first, second = (component.rvs(SIZE, random_state=rng) for component in COMPONENTS)
    return np.where(rng.random((SIZE, 1)) < SHARES[0], first, second)


def log_density(points):
    return np.log(SHARES @ [component.pdf(points) for component in COMPONENTS])


def proposed(points, step):
    mixture = Mixture(np.log(SHARES), Normal(MEANS, FACTORS, np.linalg.inv(FACTORS)))
    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), mixture)
    reference = Reference(Normal(SHIFT, FRAME, np.linalg.inv(FRAME)), both, np.int32(2))
    return jax.device_get(propose(reference, jax.random.key(0), points, step))


@pytest.mark.parametrize("step", [0.2, 0.7, 1.0])
def test_the_mixture_is_invariant_and_the_move_reversible(step):
    rng = np.random.default_rng(0)
    before, fresh = draws(rng), draws(rng)
    proposal = proposed(before, step)
    drawn = np.isfinite(proposal.log_ratio)
    before, after = before[drawn], proposal.position[drawn]
    assert drawn.mean() > 0.98
    assert np.median(np.linalg.norm(after - before, axis=1)) > step
    for feature in (lambda x: x[:, 0], lambda x: x[:, 1], log_density):
        assert stats.ks_2samp(feature(after), feature(fresh)).pvalue > 1e-3
    flow = np.tanh(before[:, 0]) * log_density(after) - np.tanh(after[:, 0]) * log_density(before)
    assert abs(flow.mean()) < 4 * stats.sem(flow)

    np.testing.assert_allclose(proposal.log_density[drawn], log_density(after))
    expected = log_density(before) - log_density(after)
    np.testing.assert_allclose(proposal.log_ratio[drawn], expected, atol=1e-10)


def test_independent_draws_give_a_targets_integral():
    proposal = proposed(draws(np.random.default_rng(0)), 1.0)
    log_target = 3 + COMPONENTS[1].logpdf(proposal.position)
    log_integral, ess = proposal.normaliser(log_target)
    assert ess > SIZE / 2
    assert abs(log_integral - 3) < 4 * (1 / ess - 1 / SIZE) ** 0.5
