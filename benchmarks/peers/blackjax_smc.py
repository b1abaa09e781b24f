"""BlackJAX's adaptive tempered SMC and its path of partial posteriors, each in one `jit`.

Every setting is an argument of the compiled run, so a whole grid costs one compilation. Both
paths skip the moves at the prior, and end with a round of moves at the posterior.
"""

from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from blackjax.smc import partial_posteriors_path, resampling
from jax.scipy.special import logsumexp

from benchmarks.peers import densities

MAX_STAGES = 200


def fitted_move(state, independent):
    """A Metropolis step whose Gaussian proposal is fitted to the weighted particles."""
    dim = state.particles.shape[1]
    mean = state.weights @ state.particles
    centred = state.particles - mean
    factor = jnp.linalg.cholesky((state.weights * centred.T) @ centred + 1e-18 * jnp.eye(dim))
    whiten = jnp.linalg.inv(factor)
    factor *= jnp.where(independent, 1.0, 2.38 / dim**0.5)

    def propose(key, position):
        return jnp.where(independent, mean, position) + factor @ jax.random.normal(key, (dim,))

    def log_proposal(origin, destination):
        distance = jnp.sum((whiten @ (destination.position - mean)) ** 2)
        return jnp.where(independent, -distance / 2, 0.0)

    return partial(
        random_walk.build_rmh(), transition_generator=propose, proposal_logdensity_fn=log_proposal
    )


def repeat_moves(init, log_density, step, num_mcmc_steps, n_particles):
    """BlackJAX's `update_and_take_last`, for a number of moves that is only known at run time."""

    def chain(key, position, parameters):
        def move(index, state):
            return step(jax.random.fold_in(key, index), state, log_density)[0]

        return jax.lax.fori_loop(0, num_mcmc_steps, move, init(position, log_density)).position, ()

    return jax.vmap(chain), n_particles


def tempered_stage(density, key, state, move, moves, target_ess):
    """Gives the next state, the evaluations per particle, and whether this was the last stage."""
    moves = jnp.where(state.tempering_param > 0, moves, 0)
    algorithm = blackjax.adaptive_tempered_smc(
        density.log_prior,
        partial(density.log_likelihood, stop=density.num_rows),
        move,
        random_walk.init,
        {},
        resampling.systematic,
        target_ess,
        num_mcmc_steps=moves,
        update_strategy=repeat_moves,
    )
    # BlackJAX also runs the model to choose the temperature, to start the chains and to weight.
    evaluations = (moves + 3) * density.num_rows
    return algorithm.step(key, state)[0], evaluations, state.tempering_param >= 1


def data_stage(density, key, state, move, moves, target_ess):
    """Like `tempered_stage`, taking in as many rows as the ESS allows, and at least one."""
    rows = jnp.arange(density.num_rows)
    seen = jnp.sum(state.data_mask > 0)
    moves = jnp.where(seen > 0, moves, 0)
    horizon = jnp.where(seen < len(rows), jnp.minimum(2 * seen + 4, len(rows)), 0)
    gains = jnp.cumsum(jnp.where(rows >= seen, density.by_row(state.particles, horizon), 0), axis=1)
    log_weights = jnp.log(state.weights)[:, None]
    log_ess = 2 * logsumexp(log_weights + gains, 0) - logsumexp(log_weights + 2 * gains, 0)
    allowed = jnp.sum(jnp.cumprod((log_ess >= jnp.log(target_ess)) & (rows < horizon)))
    stop = jnp.minimum(jnp.maximum(allowed, seen + 1), len(rows))

    def posterior(mask):
        return lambda x: density.log_prior(x) + density.log_likelihood(x, jnp.sum(mask > 0))

    # BlackJAX 1.7.1 moves towards the new posterior and then weights by the new rows as well,
    # which counts them twice. Moving under the old posterior makes its weights exact.
    def strategy(init, new_posterior, step, **sizes):
        return repeat_moves(init, posterior(state.data_mask), step, **sizes)

    step = partial_posteriors_path.build_kernel(
        move, random_walk.init, resampling.systematic, moves, {}, posterior, strategy
    )
    evaluations = horizon + (moves + 2) * seen + stop
    return step(key, state, (rows < stop).astype(float))[0], evaluations, seen == len(rows)


class Sampler:
    def __init__(self, job):
        self.density = densities.Ensemble(job) if job["ensemble"] else densities.Diffrax(job)
        self.log_densities = self.density.log_densities
        self.size, self.tempered = job["particles"], job["path"] == "tempered"

    def compile(self):
        self.compiled = jax.jit(self._sample).lower(0, True, 1, 0.5).compile()

    def run(self, seed, move, moves, target_ess):
        found = self.compiled(seed, move == "independent", moves, target_ess)
        columns, weights, evaluations, finished = map(np.asarray, found)
        if not finished:
            raise ArithmeticError(f"the posterior was not reached in {MAX_STAGES} stages")
        return columns, weights, evaluations * self.size

    def _sample(self, seed, independent, moves, target_ess):
        first, key = jax.random.split(jax.random.key(seed))
        particles = self.density.draw(first, self.size)
        if self.tempered:
            stage, state = tempered_stage, blackjax.adaptive_tempered_smc.init(particles)
        else:
            stage = data_stage
            state = partial_posteriors_path.init(particles, self.density.num_rows)

        def advance(carried):
            index, state, evaluations, _ = carried
            move = fitted_move(state, independent)
            own = jax.random.fold_in(key, index)
            state, cost, finished = stage(self.density, own, state, move, moves, target_ess)
            return index + 1, state, evaluations + cost, finished

        # A weakly typed start would have JAX trace the stage twice.
        state = jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), state)
        start = np.int64(0), state, np.int64(0), np.False_
        _, state, evaluations, finished = jax.lax.while_loop(
            lambda carried: ~carried[3] & (carried[0] < MAX_STAGES), advance, start
        )
        return self.density.space.columns(state.particles), state.weights, evaluations, finished
