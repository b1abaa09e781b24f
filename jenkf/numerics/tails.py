"""Logarithms of tail probabilities that stay accurate, with finite derivatives, however far out.

JAX's incomplete gamma and beta functions underflow where a prediction is merely poor, and the
latter has no derivative in its shapes, which an unknown dispersion needs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Numbers = Float[Array, "*shape"]

# Of (-1)^k (2k - 1)!! / z^2k, from k = 6 down.
_MILLS_SERIES = (10395.0, -945.0, 105.0, -15.0, 3.0, -1.0, 1.0)
# Near the mean a fraction takes about the root of the shape in steps; elsewhere far fewer.
_MOST_STEPS = 20_000
# A whole-numbered shape ends a fraction early, but not its derivative in that shape.
_LEAST_STEPS_FOR_SLOPES = 64
# The lower tail's fraction divides by 0 at x = a + 1, and the upper one's at x = a - 1.
_GAMMA_SWITCH = 0.5


class Tails(NamedTuple):
    """log P(X <= x) and log P(X > x)."""

    lower: Numbers
    upper: Numbers

    @classmethod
    def from_one(cls, log_tail: Numbers, is_upper: Bool[Array, "*shape"] | bool) -> "Tails":
        """From one of them, which should be the smaller."""
        log_tail = jnp.where(log_tail > 0, 0.0, log_tail)
        return cls(log_tail, log_complement(log_tail)).swapped(is_upper)

    def swapped(self, where: Bool[Array, "*shape"] | bool) -> "Tails":
        """Those of -X at -x, where marked."""
        return Tails(jnp.where(where, *self[::-1]), jnp.where(where, *self))

    def beyond(self, below: Bool[Array, "*shape"], above: Bool[Array, "*shape"]) -> "Tails":
        """Put in those of an x that lies `below` or `above` all of the mass."""
        return Tails(
            jnp.where(below, -jnp.inf, jnp.where(above, 0.0, self.lower)),
            jnp.where(below, 0.0, jnp.where(above, -jnp.inf, self.upper)),
        )


def log_complement(log_p: Numbers) -> Numbers:
    """log(1 - p)."""
    small, certain = log_p < -math.log(2), log_p > -jnp.finfo(log_p.dtype).tiny
    of_small = jnp.log1p(-jnp.exp(jnp.where(small, log_p, -1.0)))
    of_large = jnp.log(-jnp.expm1(jnp.where(small | certain, -1.0, log_p)))
    return jnp.where(small, of_small, jnp.where(certain, -jnp.inf, of_large))


def log_normal_cdf(z: Numbers) -> Numbers:
    """log P(Z < z) for a standard normal Z, from one `erfc`."""
    # Beyond this the series is exact to rounding; before it, the tail's square does not underflow.
    far, right = z < (-20.0 if z.dtype == jnp.float64 else -8.0), z > 0
    size = jnp.where(right, jnp.minimum(z, 40.0), jnp.where(far, 1.0, -z))
    tail = lax.erfc(size * math.sqrt(0.5)) / 2
    depth = jnp.where(far, -z, 1.0)
    inverse, series = 1 / depth, jnp.zeros_like(z)
    for coefficient in _MILLS_SERIES:
        series = series * inverse**2 + coefficient
    scaled = jnp.where(far, series * inverse / math.sqrt(2 * math.pi), jnp.where(right, 1.0, tail))
    return jnp.where(right, jnp.log1p(-tail), jnp.log(scaled) - jnp.where(far, depth**2 / 2, 0.0))


def gamma_tails(shape: Numbers, x: Numbers) -> Tails:
    """Those of a Gamma distribution with rate 1 (DLMF 8.9)."""
    a, x = jnp.broadcast_arrays(shape, x)
    below, above = x <= 0, x == jnp.inf
    x = jnp.where(below | above, 1.0, x)
    is_upper = x > a + _GAMMA_SWITCH
    front = a * jnp.log(x) - x - lax.lgamma(a) - jnp.log(jnp.where(is_upper, x, a))
    return Tails.from_one(front + _log_fraction(_gamma_terms, a, x), is_upper).beyond(below, above)


def beta_tails(a: Numbers, b: Numbers, log_odds: Numbers) -> Tails:
    """Those of a Beta distribution at the x with these odds, x / (1 - x) (DLMF 8.17.22)."""
    a, b, log_odds = jnp.broadcast_arrays(a, b, log_odds)
    below, above = log_odds == -jnp.inf, log_odds == jnp.inf
    log_odds = jnp.where(below | above, 0.0, log_odds)
    is_upper = log_odds > jnp.log((a + 1) / (b + 1))
    a, b = jnp.where(is_upper, b, a), jnp.where(is_upper, a, b)
    log_odds = jnp.where(is_upper, -log_odds, log_odds)
    log_x, log_rest = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
    # Under a huge `a`, 1 - x would round away. The tail is then that of a Gamma at
    # -(a + (b - 1) / 2) log x, so a smaller `a` serves that keeps this the same.
    most = lax.stop_gradient(b + 1) / math.sqrt(jnp.finfo(a.dtype).eps)
    huge, capped = a > most, jnp.where(a > most, most, a)
    log_x = jnp.where(huge, log_x * (2 * a + b - 1) / (2 * most + b - 1), log_x)
    a, log_rest = capped, jnp.where(huge, log_complement(log_x), log_rest)
    front = a * log_x + b * log_rest - _log_beta(a, b) - jnp.log(a)
    log_tail = front + _log_fraction(_beta_terms, a, b, jnp.exp(log_x))
    return Tails.from_one(log_tail, is_upper).beyond(below, above)


def _log_beta(a: Numbers, b: Numbers) -> Numbers:
    """By Stirling's series where two large log gammas would cancel."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    total = a + b
    stirling = (large - 0.5) * jnp.log1p(small / large) + small * (jnp.log(total) - 1)
    stirling += (1 / total - 1 / large) / 12
    rise = jnp.where(large > 1e3, stirling, lax.lgamma(total) - lax.lgamma(large))
    return lax.lgamma(small) - rise


def _gamma_terms(m: Array, a: Numbers, x: Numbers) -> tuple[Numbers, Numbers]:
    upper, n = x > a + _GAMMA_SWITCH, a + 2 * m
    return (
        jnp.where(upper, (m + 1 - a) / x, -(a + m) / n * x / (n + 1)),
        jnp.where(upper, (m + 1) / x, (m + 1) / (n + 1) * x / (n + 2)),
    )


def _beta_terms(m: Array, a: Numbers, b: Numbers, x: Numbers) -> tuple[Numbers, Numbers]:
    n = a + 2 * m
    return -(a + m) / n * (a + b + m) / (n + 1) * x, (m + 1) / (n + 1) * (b - m - 1) / (n + 2) * x


Terms = Callable[..., tuple[Numbers, Numbers]]


def _lentz(terms: Terms, least_steps: int, *args: Numbers) -> Numbers:
    """log 1 / (1 + d1 / (1 + d2 / ...)), where `terms(m, *args)` gives d(2m + 1) and d(2m + 2)."""
    eps, one = jnp.finfo(args[0].dtype).eps, jnp.ones_like(args[0])

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        m, value, c, d, done = state
        change = one
        for term in terms(m, *args):
            c, d = (jnp.where(x == 0, eps**2, x) for x in (1 + term / c, 1 + term * d))
            d = 1 / d
            change *= c * d
        settled = ~(jnp.abs(change - 1) > 4 * eps) & (m >= least_steps)
        return m + 1, jnp.where(done, value, value * change), c, d, done | settled

    start: tuple[Array, ...] = (jnp.zeros((), one.dtype), one, one, 0 * one, one < 0)
    end = lax.while_loop(lambda state: ~state[-1].all() & (state[0] < _MOST_STEPS), step, start)
    return -jnp.log(end[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_fraction(terms: Terms, *args: Numbers) -> Numbers:
    return _lentz(terms, 0, *args)


@_log_fraction.defjvp
def _slopes(terms: Terms, args: Any, tangents: Any) -> tuple[Numbers, Numbers]:
    """A loop of unknown length has no reverse derivative, so each slope is taken forwards."""

    def along(direction: Array) -> tuple[Numbers, Numbers]:
        unit = tuple(jnp.full_like(x, share) for x, share in zip(args, direction, strict=True))
        return jax.jvp(partial(_lentz, terms, _LEAST_STEPS_FOR_SLOPES), tuple(args), unit)

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(args), dtype=args[0].dtype))
    return value, jnp.sum(slopes * jnp.stack(tangents), axis=0)
