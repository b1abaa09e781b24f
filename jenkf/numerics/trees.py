"""Trees of NumPy arrays that share their first axis."""

from typing import Any

import jax
import numpy as np


def take(tree: Any, index: Any) -> Any:
    """Index every array."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    """Set part of every array."""
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)


def concatenate(trees: list[Any]) -> Any:
    """Join the arrays of several."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def select(mask: np.ndarray, where_true: Any, where_false: Any) -> Any:
    """Take each row from one of two."""
    return jax.tree.map(lambda a, b: np.where(mask, a.T, b.T).T, where_true, where_false)
