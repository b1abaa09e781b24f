"""Observations, and reading them from tables."""

from jenkf.data.observations import Observations

__all__ = ["Observations"]
