"""Taking an ensemble from one posterior to the next: the engine of the two adaptive methods."""

from jenkf.methods.bridge.crossing import Cloud, Span
from jenkf.methods.bridge.loop import AbstractBridge

__all__ = ["AbstractBridge", "Cloud", "Span"]
