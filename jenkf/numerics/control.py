"""Control flow for compiled code."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def choose(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees that have both been computed."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Bool[Array, ""], update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`update(tree)` if `condition` holds, else `tree`.

    It is a loop of at most one turn, as `lax.cond` would copy every array that passes through.
    """
    turn = lambda loop: (jnp.array(False), update(loop[1]))  # noqa: E731
    return lax.while_loop(lambda loop: loop[0], turn, (condition, tree))[1]
