"""What a run reports when its result is doubtful or it cannot go on."""

from typing import Any


class SamplerWarning(UserWarning):
    """A result that should not be trusted. The message says what to change."""


class SamplerError(RuntimeError):
    """A run that cannot go on.

    Attributes:
        result: The `Result` for the rows that were taken in before the error, or None.
    """

    result: Any = None
