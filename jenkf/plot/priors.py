"""The prior of each scalar on its own, to draw behind the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jenkf.plot.selection import scalars
from jenkf.problem import densities
from jenkf.problem.prior import Prior
from jenkf.problem.transforms import onto_support
from jenkf.results.result import Result
from jenkf.run.fit import precision
from jenkf.run.programs import bounded_jit

_DRAWS = 20_000


def draws(result: Result, chosen: list[int]) -> Float[np.ndarray, "draws chosen"]:
    """Draws of the chosen rows of the summary."""
    space, where = result.problem.space, scalars(result)
    with precision("float64"):
        drawn = jax.device_get(_draw(space, max(500, min(_DRAWS, 2**23 // space.dim))))
    return np.stack([drawn[where[i][0]][:, *where[i][1]] for i in chosen], axis=1)


def density(result: Result, row: int, grid: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """One scalar's density, up to a factor: exact, or from draws if it is tied to others."""
    name, index = scalars(result)[row]
    distribution = _elementwise(result.problem.space.distributions[name])
    if distribution.event_shape:
        heights, edges = np.histogram(drawn, np.unique(np.quantile(drawn, np.linspace(0, 1, 25))))
        middles = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
        return np.interp(grid, middles, np.r_[0, heights / np.diff(edges), 0])
    with precision("float64"):
        logs = np.moveaxis(np.asarray(_log_density(distribution, grid)), 0, -1)[index]
    finite = np.isfinite(logs)
    return np.exp(np.where(finite, logs - logs[finite].max(initial=-np.inf), -np.inf))


def bounds(result: Result, row: int) -> tuple[float, float]:
    """The ends of one scalar's support, as far as they are known."""
    name, index = scalars(result)[row]
    space = result.problem.space
    distribution, derived, _ = space.entries[name]
    if derived:
        with precision("float64"):
            ends = tuple(_derived_ends(distribution))
    elif _elementwise(distribution).support is dist.constraints.simplex:
        return 0.0, 1.0
    else:
        ends = densities.stated_ends(distribution)
    low, high = (float(np.broadcast_to(end, space.shapes[name])[index]) for end in ends)
    return low, high


def _elementwise(distribution: dist.Distribution) -> dist.Distribution:
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


@bounded_jit(0, 1)
def _draw(space: Prior, size: int) -> dict[str, Array]:
    return space.draw(jax.random.key(0), size)


@bounded_jit()
def _derived_ends(distribution: dist.Distribution) -> tuple[Array, Array]:
    """Only a map that keeps the elements apart takes the line's ends to the support's."""
    infinity = jnp.full(distribution.shape(), jnp.inf)
    if _elementwise(distribution).event_shape:
        return -infinity, infinity
    ends = jnp.stack([onto_support(distribution, True)(x) for x in (-infinity, infinity)])
    low, high = ends.min(axis=0), ends.max(axis=0)
    return jnp.where(jnp.isnan(low), -infinity, low), jnp.where(jnp.isnan(high), infinity, high)


@bounded_jit()
def _log_density(distribution: dist.Distribution, grid: Array) -> Array:
    def at(x: Array) -> Array:
        value = jnp.full(distribution.batch_shape, x)
        return densities.log_prob(distribution, value)

    return jax.vmap(at)(grid)
