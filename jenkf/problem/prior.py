"""The prior, and the unconstrained space that all methods work in.

A particle's *position* is one flat vector of real numbers, with the parameters in the order of
their sorted names. Gaussian kernels cannot leak out of a bounded prior there.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions.transforms import Transform

from jenkf.models.base import Parameters
from jenkf.numerics.gaussian import Points, sum_rows
from jenkf.numerics.sobol import even_uniforms
from jenkf.numerics.weights import discard_invalid
from jenkf.problem import densities
from jenkf.problem.entries import Entry, checked_entry
from jenkf.problem.transforms import innermost, onto_support

PerParticle = Float[Array, " particles"]
Natural = dict[str, Array]


_WITH_QUANTILES = (
    dist.Cauchy, dist.Exponential, dist.HalfCauchy, dist.HalfNormal, dist.Laplace, dist.Logistic,
    dist.LogNormal, dist.LogUniform, dist.Normal, dist.Uniform,
)  # fmt: skip


class _Family(NamedTuple):
    """Parameters whose distributions differ only in their numbers, stacked to compile as one."""

    names: tuple[str, ...]
    original: dist.Distribution
    derived: bool
    unconstrained_shape: tuple[int, ...]

    @property
    def stacked(self) -> dist.Distribution:
        """A copy: JAX ties a NumPy constant to the precision that it was first traced in."""
        return jax.tree.map(lambda x: jnp.asarray(x.copy()), self.original)

    def has_quantiles(self) -> bool:
        """Whether the quantile function is one that is known to be accurate and quick."""
        return type(innermost(self.original)) in _WITH_QUANTILES

    def draw(self, key: PRNGKeyArray, size: int) -> Float[Array, "members particles ..."]:
        """Independent draws of each member."""
        keys = jax.random.split(key, len(self.names))
        try:
            return jax.vmap(lambda d, key: d.sample(key, (size,)))(self.stacked, keys).astype(float)
        except (NotImplementedError, ImportError) as error:
            raise ValueError(
                f"NumPyro cannot draw from the distribution of {self.names[0]!r}, a "
                f"{type(innermost(self.original)).__name__} ({str(error) or 'no `sample`'}). "
                "Choose another, or give the method an `initial_proposal` for it."
            ) from error

    def map_with_transform(self, fn: Callable[..., Any], *args: Any) -> Any:
        """Like `map`, for `fn(distribution, its map from the real line, *args)`."""
        return self.map(lambda d, *args: fn(d, onto_support(d, self.derived), *args), *args)

    def map(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn(distribution, *args)` over `args` of shape (members, particles, ...)."""

        def for_member(distribution: dist.Distribution, *args: Any) -> Any:
            return jax.vmap(lambda *args: fn(distribution, *args))(*args)

        return jax.vmap(for_member)(self.stacked, *args)


class Prior:
    """Independent NumPyro distributions and fixed numbers, by name.

    It is a constant of compiled code, and equal priors share that code.

    Attributes:
        entries: The free parameters, in the user's order.
        distributions: Their distributions.
        fixed: The parameters that are held fixed.
        shapes: Each free parameter's shape in natural units.
        dim: The length of a position.
    """

    def __init__(self, entries: Mapping[str, Any], argument: str = "prior") -> None:
        if not isinstance(entries, Mapping) or not all(isinstance(name, str) for name in entries):
            raise TypeError(f"`{argument}` must be a dict from names to NumPyro distributions.")
        self.entries: dict[str, Entry] = {}
        self.fixed: dict[str, Any] = {}
        sizes, members = {}, {}  # type: ignore[var-annotated]
        for name, entry in entries.items():
            label = f"`{argument}[{name!r}]`"
            if not isinstance(entry, dist.Distribution | Entry):
                self.fixed[name] = _checked_number(label, entry)
                continue
            entry = entry if isinstance(entry, Entry) else checked_entry(label, entry)
            self.entries[name], sizes[name] = entry, math.prod(entry.unconstrained_shape)
            leaves, structure = jax.tree.flatten(entry.distribution)
            kind = (entry.derived, entry.unconstrained_shape)
            members.setdefault((structure, tuple(map(np.shape, leaves)), kind), []).append(name)
        if not sum(sizes.values()):
            raise ValueError(f"`{argument}` holds no distribution, so there is nothing to infer.")

        self.distributions = {name: entry.distribution for name, entry in self.entries.items()}
        self.shapes = {name: tuple(d.shape()) for name, d in self.distributions.items()}
        self.dim = sum(sizes.values())
        ends = np.cumsum([sizes[name] for name in sorted(sizes)]).tolist()
        self._columns = {
            n: slice(e - sizes[n], e) for n, e in zip(sorted(sizes), ends, strict=True)
        }
        self._families = [
            _Family(names, self._stack(names), *kind)
            for names, kind in sorted((tuple(sorted(v)), k[2]) for k, v in members.items())
        ]
        leaves, structure = jax.tree.flatten((self.distributions, self.fixed))
        contents = tuple((type(x), np.shape(x), np.asarray(x).tobytes()) for x in leaves)
        derived = tuple(entry.derived for entry in self.entries.values())
        self._identity = (tuple(self.shapes), structure, contents, derived)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Prior) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity[0])

    @property
    def labels(self) -> list[str]:
        """A name for each scalar in natural units, such as "rate" or "beta[2]"."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def draw(self, key: PRNGKeyArray, size: int, stratify: bool = False) -> Natural:
        """Draws in natural units.

        With `stratify`, distributions that have a quantile function are fed a Sobol sequence.
        Each draw still follows the prior, but averages over them are more accurate.
        """
        draws: Natural = {}
        even = [family for family in self._families if stratify and family.has_quantiles()]
        if even:
            sizes = [math.prod(self.shapes[f.names[0]]) * len(f.names) for f in even]
            uniforms = even_uniforms(key, 1, sum(sizes), size, shuffle=False)[0].T
            levels = jnp.split(uniforms, np.cumsum(sizes)[:-1], axis=1)
            for family, own in zip(even, levels, strict=True):
                own = own.reshape(size, len(family.names), *self.shapes[family.names[0]])
                stacked = family.map(_quantile, jnp.swapaxes(own, 0, 1))
                draws.update(zip(family.names, stacked, strict=True))
        for index, family in enumerate(self._families):
            if family.names[0] not in draws:
                stacked = family.draw(jax.random.fold_in(key, self.dim + index), size)
                draws.update(zip(family.names, stacked, strict=True))
        return draws

    def log_prob(self, values: Natural) -> PerParticle:
        """The log density in natural units; `-inf` outside the support."""

        def member(d: dist.Distribution, value: Array) -> Array:
            return jnp.sum(densities.log_prob(d, value))

        stacks = ((f, jnp.stack([values[name] for name in f.names])) for f in self._families)
        return discard_invalid(
            sum((f.map(member, x).sum(axis=0) for f, x in stacks), jnp.zeros(()))
        )

    def unconstrain(self, values: Natural) -> Points:
        """Positions from natural units. A value on the edge of its support lands far out."""
        columns: Natural = {}
        for family in self._families:
            stacked = jnp.stack([values[name] for name in family.names])
            real = family.map_with_transform(lambda _, onto, x: onto.inv(x).ravel(), stacked)
            columns.update(zip(family.names, real, strict=True))
        position = jnp.concatenate([columns[name] for name in self._columns], axis=1)
        far = -0.9 * math.log(jnp.finfo(position.dtype).tiny)
        return jnp.nan_to_num(position, nan=0.0, posinf=far, neginf=-far)

    def constrain(self, position: Points) -> Natural:
        """Natural units from positions."""
        values: Natural = {}
        for family in self._families:
            real = self._take(family, position)
            stacked = family.map_with_transform(lambda _, onto, x: onto(x), real)
            values.update(zip(family.names, stacked, strict=True))
        return values

    def columns(self, position: Points) -> Float[Array, "particles scalars"]:
        """Natural units as one table, in the order of the sorted names."""
        values = self.constrain(position)
        return jnp.concatenate(
            [values[n].reshape(len(position), -1) for n in self._columns], axis=1
        )

    def parameters(self, position: Points) -> Parameters:
        """What a model needs to run at these positions."""
        return Parameters(self.constrain(position), self.fixed)

    def log_density(self, position: Points) -> PerParticle:
        """The log density of positions, the transforms' Jacobians included."""

        def member(d: dist.Distribution, onto: Transform, x: Array) -> Array:
            value = onto(x)
            # A named distribution's map stays in its support, where a check would only trip on
            # values that round onto a bound. A transformed one's may reach beyond it.
            loose = any(map(densities.is_plainly_transformed, densities.sources(d)))
            log_prob = (densities.log_prob if loose else densities.log_prob_within)(d, value)
            return jnp.sum(log_prob) + jnp.sum(onto.log_abs_det_jacobian(x, value))

        terms = (
            sum_rows(f.map_with_transform(member, self._take(f, position))) for f in self._families
        )
        return discard_invalid(sum(terms, jnp.zeros(())))

    def _take(self, family: _Family, position: Points) -> Array:
        columns = np.concatenate([np.arange(self.dim)[self._columns[n]] for n in family.names])
        contiguous = columns[-1] - columns[0] == len(columns) - 1
        block = position[:, columns[0] : columns[-1] + 1] if contiguous else position[:, columns]
        block = block.reshape(len(position), len(family.names), *family.unconstrained_shape)
        return jnp.swapaxes(block, 0, 1)

    def _stack(self, names: tuple[str, ...]) -> dist.Distribution:
        return jax.tree.map(lambda *x: np.stack(x), *(self.distributions[name] for name in names))


def _quantile(distribution: dist.Distribution, level: Array) -> Array:
    return innermost(distribution).icdf(level)


def _checked_number(label: str, entry: Any) -> Any:
    array = np.asarray(entry)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{label} must be a NumPyro distribution, such as dist.Normal(0, 1), or a number to "
            f"hold fixed, not {entry!r}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{label} must be finite, not {entry}.")
    return array.item() if array.ndim == 0 else array.copy()
