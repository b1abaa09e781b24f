"""What every method promises, through `sample` and through the pure core."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jenkf
from tests.methods import exact
from tests.methods.exact import ALL, LINEAR, PARTICLES, PROBLEM, SMC, each
from tests.problems import evaluations_of_steps

FEW = 100


def fit(method, data=LINEAR, key=0):
    return exact.replicate(method, data, seeds=[key])[0]


@functools.cache
def pure_runs(method):
    """The last states and all reports of one small run per seed, under jit, vmap and scan."""

    def run(key, target):
        keys = jax.random.split(key, 1 + (1 if method.takes_all_rows else len(LINEAR)))
        first = method.init(keys[0], target, FEW)
        return jax.lax.scan(lambda state, key: method.step(key, state, target), first, keys[1:])

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), len(exact.SEEDS))
        runs = jax.jit(jax.vmap(run, (0, None)))(keys, jenkf.Target(PROBLEM, LINEAR))
        return jax.device_get(runs)


def pure_errors(method):
    states, _ = pure_runs(method)
    runs = zip(states.particles.position, states.log_weights, states.log_evidence, strict=True)
    estimates = [
        exact.moments(x, np.exp(w), z if method.has_evidence else None) for x, w, z in runs
    ]
    return exact.errors(estimates, exact.conjugate(LINEAR))


@each(ALL)
def test_shapes_and_dtypes(method):
    result = fit(method)
    assert list(result.samples) == ["x", "y"]
    for array in (*result.samples.values(), result.weights):
        assert type(array) is np.ndarray
        assert (array.shape, array.dtype) == ((PARTICLES,), np.float64)
    assert result.weights.sum() == pytest.approx(1)
    assert result.ess == pytest.approx(1 / np.sum(result.weights**2))
    assert isinstance(result.log_evidence, type(None) if type(method) is jenkf.EnKF else float)
    assert len(result.history) == len(LINEAR)
    assert result.evaluations >= PARTICLES * len(LINEAR)
    assert result.failures == 0


@each(ALL)
def test_the_key_decides_the_result(method):
    first, again, other = fit(method), fit(method), fit(method, key=1)
    np.testing.assert_array_equal(first.samples["x"], again.samples["x"])
    np.testing.assert_array_equal(first.weights, again.weights)
    assert first.log_evidence == again.log_evidence
    assert not np.allclose(first.samples["x"], other.samples["x"])


@each(ALL)
def test_new_values_and_keys_compile_nothing(method, compilations):
    fit(method)
    compilations.clear()
    fit(type(method)(), jenkf.Observations(0.9 * LINEAR.times, LINEAR.values + 0.1), key=7)
    assert compilations == []


@each(ALL)
@pytest.mark.exhaustive
def test_the_pure_core_runs_under_jit_vmap_and_scan(method):
    states, infos = pure_runs(method)
    runs = len(exact.SEEDS)
    assert states.particles.position.shape == (runs, FEW, 2)
    assert states.particles.position.dtype == np.float64
    assert np.all(states.row == len(LINEAR))
    np.testing.assert_allclose(np.exp(states.log_weights).sum(axis=1), 1)
    assert len(np.unique(states.particles.position[:, 0, 0])) == runs
    assert np.all(infos.tally.evaluations >= FEW)
    assert np.all(np.abs(pure_errors(method).mean(axis=0)) < 3 * FEW**-0.5)


@each(SMC)
@pytest.mark.exhaustive
def test_errors_fall_as_the_particles_grow(method):
    results = exact.replicate(method, LINEAR)
    many = exact.errors(map(exact.estimate, results), exact.conjugate(LINEAR))
    few = pure_errors(method)
    # Ten times the particles should give a tenth of the squared error.
    assert np.mean(many[:, :-1] ** 2) < np.mean(few[:, :-1] ** 2) / 4
    # One transport from a Gaussian prior gives the evidence to rounding, which cannot fall further.
    assert np.mean(many[:, -1] ** 2) < max(np.mean(few[:, -1] ** 2) / 2, 1e-24)


@each(ALL)
@pytest.mark.exhaustive
def test_a_step_lowers_for_cuda_without_host_callbacks(method, x64):
    model = jenkf.ODE(lambda t, y, p: -p["rate"] * y, y0=[1.0], observe=lambda t, y, p: y[0])
    problem = jenkf.Problem({"rate": dist.LogNormal(0.0, 1.0)}, model, jenkf.Gaussian(0.1))
    target = jenkf.Target(problem, jenkf.Observations([1.0, 2.0], [0.5, 0.2]))
    key = jax.random.key(0)
    shapes = jax.eval_shape(lambda key: method.init(key, target, FEW), key)
    state = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    traced = jax.jit(lambda *arguments: method.step(*arguments)).trace(key, state, target)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in program
    assert "callback" not in program
    assert "lapack" not in program


@each(ALL)
@pytest.mark.filterwarnings("ignore:Heavy-tailed")
def test_an_update_gives_the_posterior_of_all_rows(method):
    results = [result.update(LINEAR[5:]) for result in exact.replicate(method, LINEAR[:5])]
    exact.assert_agrees(results, exact.conjugate(LINEAR))


@each([jenkf.AdaptiveSMCS(), jenkf.EnKFSMCS()])
@pytest.mark.parametrize("cuts", [[0], [1], [11], [3, 3, 8], list(range(1, 12))], ids=str)
@pytest.mark.filterwarnings("ignore:Heavy-tailed")
def test_any_split_gives_the_numbers_of_one_call(method, cuts):
    whole, result = fit(method), fit(method, LINEAR[: cuts[0]])
    for start, stop in zip(cuts, [*cuts[1:], len(LINEAR)], strict=True):
        result = result.update(LINEAR[start:stop])
    np.testing.assert_allclose(result.samples["y"], whole.samples["y"], atol=1e-9)
    np.testing.assert_allclose(result.weights, whole.weights, atol=1e-12)
    assert result.log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)
    assert evaluations_of_steps(result) == evaluations_of_steps(whole)
