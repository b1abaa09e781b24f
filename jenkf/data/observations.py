"""The data that a model is fitted to: one row per time, one column per channel."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jenkf.data.arrays import as_floats, refuse
from jenkf.data.names import channel_names, find_order
from jenkf.data.times import as_origin, as_times, rebase


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """Immutable rows of measurements, kept in the order given.

    Indexing by a slice, an index array, a mask or an int selects rows.

    Args:
        times: Finite numbers, (rows,) or (rows, covariates), or dates. Dates become days since
            `origin`; those with a time zone are converted to UTC.
        values: (rows,) or (rows, channels). NaN, None, `pd.NA` and masked entries are missing.
        sd: Standard deviations of the measurements: a scalar, one per value, one per channel as
            (channels,), or one per row as (rows, 1). It is kept in the shape of `values`, and
            may be missing only where the value is.
        names: One name per channel; by default the labels of pandas `values`.
        origin: The date of time zero; by default the earliest date. Numeric `times` that come
            with an origin are days since it.

    Example:
        >>> data = Observations(["2024-03-01", "2024-03-04"], [1.5, None], names="cases")
        >>> data.times
        array([0., 3.])
        >>> data.to_times("2024-03-11")
        array([10.])
    """

    times: Float[np.ndarray, "rows ..."]
    values: Float[np.ndarray, "rows ..."]
    sd: Float[np.ndarray, "rows ..."] | None
    names: tuple[str, ...] | None
    origin: np.datetime64 | None

    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        sd: Any = None,
        names: str | Sequence[str] | None = None,
        origin: Any = None,
    ) -> None:
        times, origin = as_times(times, as_origin(origin))
        floats = _as_values(values, len(times))
        names = channel_names(names, values, _width(floats))
        self._fill(times, floats, None if sd is None else _as_sd(sd, floats, names), names, origin)

    def _fill(self, *parts: Any) -> None:
        for field, part in zip(fields(self), parts, strict=True):
            if isinstance(part, np.ndarray):
                part.flags.writeable = False
            object.__setattr__(self, field.name, part)

    @property
    def num_channels(self) -> int:
        """The number of values in a row."""
        return _width(self.values)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Any) -> "Observations":
        if not isinstance(rows, slice):
            index = np.atleast_1d(rows)
            if isinstance(rows, tuple) or index.ndim > 1 or index.dtype.kind not in "biu":
                if index.size:
                    raise TypeError(
                        "Observations are indexed by row: give an int, a slice, an index array "
                        f"or a mask, not {rows!r}. The channels are in `.values`."
                    )
                index = np.empty(0, dtype=int)
            rows = index
        sd = None if self.sd is None else self.sd[rows]
        return _assemble(self.times[rows], self.values[rows], sd, self.names, self.origin)

    def __reduce__(self) -> tuple[Any, ...]:
        # Arrays come back from a pickle or a deep copy writeable.
        return _assemble, (self.times, self.values, self.sd, self.names, self.origin)

    def __repr__(self) -> str:
        parts = [f"rows={len(self)}", f"channels={self.num_channels}"]
        if self.names is not None:
            parts.append(f"names=[{', '.join(self.names[:6])}{', ...' * (len(self.names) > 6)}]")
        if missing := np.isnan(self.values).sum():
            parts.append(f"missing={missing}")
        if self.sd is not None:
            parts.append("with sd")
        if self.origin is not None:
            parts.append(f"origin={np.datetime_as_string(self.origin, unit='auto')}")
        return f"Observations({', '.join(parts)})"

    def append(self, more: "Observations") -> "Observations":
        """Give these rows followed by `more`, in this object's origin and channel order.

        Channels are matched by name where both sides have names, otherwise by position.

        Raises:
            ValueError: If the two differ in channels or covariates, or only one has dates or `sd`.
        """
        if not isinstance(more, Observations):
            raise TypeError(
                f"New rows must be `Observations(times, values)`, not {type(more).__name__}."
            )
        if not len(more):
            return self
        times, values, sd, names = more.times, more.values, more.sd, more.names
        if self.origin is not None and more.origin is not None:
            times = rebase(times, more.origin, self.origin)
        if self.names is not None and names is not None and names != self.names:
            order = find_order(self.names, names)
            if order is None:
                raise ValueError(
                    f"The new rows have channels {names}, but the earlier ones have {self.names}. "
                    "Give the same names, with NaN for a channel that was not measured."
                )
            if len(order) > 1:
                values, sd = values[:, order], None if sd is None else sd[:, order]
            names = self.names
        if not len(self):
            keeps_origin = self.origin is not None and more.origin is not None
            if names is None and self.num_channels == more.num_channels:
                names = self.names
            return _assemble(times, values, sd, names, self.origin if keeps_origin else more.origin)
        self._check_joinable(more)
        return _assemble(
            _join(self.times, times),
            _join(self.values, values),
            None if self.sd is None or sd is None else _join(self.sd, sd),
            self.names or names,
            self.origin,
        )

    def _check_joinable(self, more: "Observations") -> None:
        for what, old, new in (
            ("channels in `values`", self.values, more.values),
            ("covariates in `times`", self.times, more.times),
        ):
            if _width(old) != _width(new):
                raise ValueError(
                    f"The new rows have {_width(new)} {what}, but the earlier ones have "
                    f"{_width(old)}. Give them the shape (rows, {_width(old)})."
                )
        if (self.origin is None) != (more.origin is None):
            raise ValueError(
                f"Only the {'new' if self.origin is None else 'earlier'} rows have dates. Use "
                "dates for both or numbers for both; `origin=` marks numbers as days since a date."
            )
        if (self.sd is None) != (more.sd is None):
            raise ValueError(
                f"Only the {'new' if self.sd is None else 'earlier'} rows have `sd`. "
                "Give it for both or for neither."
            )

    def to_times(self, times: Any) -> Float[np.ndarray, "rows ..."]:
        """Convert numbers, dates or ISO date strings to times like this object's.

        Args:
            times: One time or several. With k covariates, (rows, k), or (k,) for one row.

        Raises:
            ValueError: If they are not finite, have other covariates, or are dates while this
                object has no origin.
        """
        floats, origin = as_times(times, self.origin)
        if self.origin is None and origin is not None:
            raise ValueError("`times` holds dates, but the data's times are numbers. Give numbers.")
        width = _width(self.times)
        if not len(self) and self.times.ndim == 1:
            return floats  # `Observations([], [])` says nothing about covariates.
        if floats.size and _width(floats) != width and floats.shape != (width,):
            expected = "(rows,)" if self.times.ndim == 1 else f"(rows, {width})"
            raise ValueError(
                f"`times` must have shape {expected}, like the data's, not {floats.shape}."
            )
        return floats.reshape(-1, *self.times.shape[1:])


def _assemble(*parts: Any) -> Observations:
    """Build from attributes that are valid already, without checks or copies."""
    observations = object.__new__(Observations)
    observations._fill(*parts)
    return observations


def _width(array: np.ndarray) -> int:
    return 1 if array.ndim == 1 else array.shape[1]


def _join(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.concatenate([old, new.reshape(-1, *old.shape[1:])])


def _as_values(values: Any, num_rows: int) -> Float[np.ndarray, "rows ..."]:
    floats = np.atleast_1d(as_floats(values, "values"))
    if floats.ndim > 2 or len(floats) != num_rows or not _width(floats):
        hint = ""
        if floats.ndim == 2 and floats.shape[1] == num_rows:
            hint = " Transpose it."
        elif floats.ndim == 1 and num_rows == 1:
            hint = " Write one row of several channels as [[a, b]]."
        raise ValueError(
            f"`values` has shape {floats.shape}, but needs one row per entry of `times`: "
            f"({num_rows},) or ({num_rows}, channels).{hint}"
        )
    refuse(np.isinf(floats), floats, "values", "Give a finite number, or NaN if it is missing.")
    return floats


def _as_sd(
    sd: Any, values: Float[np.ndarray, "rows ..."], names: tuple[str, ...] | None
) -> Float[np.ndarray, "rows ..."]:
    floats = as_floats(sd, "sd")
    rows, channels = len(values), _width(values)
    if names is not None and isinstance(sd, pd.Series | pd.DataFrame):
        order = find_order(names, [str(label) for label in sd.axes[-1]])
        floats = floats if order is None else floats[..., order]
    if channels == 1 and floats.shape == (rows,):
        floats = floats[:, None]
    # (rows,) is not read as one per row: its meaning would flip whenever rows == channels.
    if floats.shape not in ((), (channels,), (1, channels), (rows, 1), (rows, channels)):
        raise ValueError(
            f"`sd` has shape {np.shape(sd)}. Give a scalar, one per value {values.shape}, "
            f"one per channel ({channels},), or one per row ({rows}, 1)."
        )
    floats = np.broadcast_to(floats, (rows, channels)).reshape(values.shape).copy()
    refuse((floats <= 0) | np.isinf(floats), floats, "sd", "It must be positive and finite.")
    unknown = np.isnan(floats) & ~np.isnan(values)
    refuse(unknown, floats, "sd", "Give that value's sd, or mark the value as missing too.")
    return floats
