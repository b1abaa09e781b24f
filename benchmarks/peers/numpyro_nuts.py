"""NumPyro's NUTS over diffrax: one chain with a dense mass matrix, in one `jit`.

It keeps as many draws as the others have particles. The chain starts at the best of some prior
draws and runs in units of the prior's spread. With so few parameters, gradients are taken in
forward mode. One counts as a single run of the model, which flatters NUTS.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc

from benchmarks.peers import densities

CANDIDATES = 128


class Sampler:
    def __init__(self, job):
        self.density = densities.Diffrax(job, diffrax.ForwardMode())
        self.log_densities = self.density.log_densities
        self.size, self.warmup = job["particles"], job["particles"] * 3 // 10

    def compile(self):
        self.compiled = jax.jit(self._sample).lower(0, 0.8).compile()

    def run(self, seed, target_acceptance):
        columns, evaluations = map(np.asarray, self.compiled(seed, target_acceptance))
        return columns, np.full(self.size, 1 / self.size), evaluations

    def _sample(self, seed, target_acceptance):
        density = self.density
        first, key = jax.random.split(jax.random.key(seed))
        candidates = density.draw(first, CANDIDATES)
        scale = candidates.std(axis=0)

        @jax.jit
        def potential(scaled):
            position = scaled * scale
            return -density.log_prior(position) - density.log_likelihood(position, density.num_rows)

        start, step = hmc(potential, algo="NUTS")
        state = start(
            candidates[jnp.argmin(jax.lax.map(potential, candidates / scale))] / scale,
            self.warmup,
            dense_mass=True,
            # The shrinkage would swamp erk's narrowest directions.
            regularize_mass_matrix=False,
            target_accept_prob=target_acceptance,
            # Shallow trees in the warm-up, where a poor mass matrix makes deep ones a waste.
            max_tree_depth=(6, 10),
            forward_mode_differentiation=True,
            rng_key=key,
        )

        def advance(state, _):
            state = step(state)
            return state, (state.z, state.num_steps)

        _, (chain, leaps) = jax.lax.scan(advance, state, length=self.warmup + self.size)
        evaluations = (CANDIDATES + 1 + leaps.sum()) * density.num_rows
        return density.space.columns(chain[self.warmup :] * scale), evaluations
