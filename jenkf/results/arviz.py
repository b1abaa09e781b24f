"""A fit in the layout that ArviZ reads."""

import re
from collections.abc import Iterable
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import UInt32

from jenkf.data import Observations
from jenkf.models.schedule import held
from jenkf.numerics import statistics
from jenkf.results import prediction, replication
from jenkf.run.fit import Fit

if TYPE_CHECKING:
    import xarray

_SAMPLE_DIMS = ("chain", "draw")


def to_datatree(
    fit: Fit, key_words: UInt32[np.ndarray, " 2"], predictions: bool
) -> "xarray.DataTree":
    """Equally weighted draws with one chain for each run; see `Result.to_arviz`.

    The groups are `posterior`, `observed_data` and `posterior_predictive`, the last two only if
    there are rows. Draw i of the predictions is made from draw i of the posterior. A row that holds
    only a dose has NaN for its prediction.
    ArviZ 1 reads the tree as it is; ArviZ 0.23 needs `az.from_datatree(tree)` first.
    """
    try:
        from xarray import Dataset, DataTree
    except ImportError as error:
        raise ImportError(
            '`to_arviz` needs ArviZ and a recent xarray. Run `pip install ".[arviz]"` in a clone '
            'of jenkf, or `pip install "arviz>=0.23" "xarray>=2024.11" h5netcdf h5py`.'
        ) from error

    rng, size = np.random.default_rng(key_words), fit.weights.shape
    chosen = np.stack([statistics.resample(weights, size[1], rng) for weights in fit.weights])
    draws = {name: x[np.arange(size[0])[:, None], chosen] for name, x in fit.samples.items()}
    coords = {dim: np.arange(length) for dim, length in zip(_SAMPLE_DIMS, size, strict=True)}
    attrs = {
        "inference_library": "jenkf",
        "inference_library_version": version("jenkf"),
        "method": type(fit.method).__name__,
    }
    groups = {"posterior": Dataset(*_parameters(fit, draws, coords), attrs=attrs)}

    data = fit.data
    if len(data):
        rows = _row_coords(data)
        observed = data.values.reshape(len(data), -1).copy()
        channels = _channels(data, observed, (), rows)
        covariates = _covariates(fit, [*_SAMPLE_DIMS, "channel", *rows, *channels])
        limits = _limits(data, channels, [*rows, *channels, *covariates])
        groups["observed_data"] = Dataset(channels, rows | covariates | limits)
        if predictions:
            flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
            samples, sd = replication.of_samples(fit)
            predicted = np.full((*size, *observed.shape), np.nan, fit.dtype)
            if len(samples.asked):
                found = prediction.predict(fit, flat, samples, key_words, noise=True, sd=sd)
                predicted[:, :, samples.asked] = found.reshape(*size, *found.shape[1:])
            variables = _channels(data, predicted, _SAMPLE_DIMS, rows)
            groups["posterior_predictive"] = Dataset(variables, coords | rows | covariates)
    return DataTree.from_dict(groups)


def _parameters(
    fit: Fit, draws: dict[str, np.ndarray], coords: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The posterior's variables and coordinates."""
    per_group = fit.space.per_group
    coords = coords | ({"group": _group_labels(fit.data)} if per_group else {})
    names = _legal(draws, coords)
    taken, variables = [*names, *coords], {}
    for name, (original, x) in zip(names, draws.items(), strict=True):
        leading = (*_SAMPLE_DIMS, "group") if original in per_group else _SAMPLE_DIMS
        shape = x.shape[len(leading) :]
        dims = _legal([f"{name}_dim_{axis}" for axis in range(len(shape))], taken)
        taken += dims
        coords |= {dim: np.arange(length) for dim, length in zip(dims, shape, strict=True)}
        variables[name] = ((*leading, *dims), x, _label(name, original))
    return variables, coords


def _row_coords(data: Observations) -> dict[str, Any]:
    """Times may repeat, so they label the rows but do not index them."""
    coords: dict[str, Any] = {"row": np.arange(len(data))}
    if data.groups:
        coords["group"] = ("row", _group_labels(data)[data.group_index])
    if data.times.ndim > 1:
        return coords | {f"time_{i}": ("row", x) for i, x in enumerate(data.times.T)}
    coords["time"] = ("row", data.times)
    if data.origin is not None:
        coords["date"] = ("row", as_dates(data.origin, data.times))
    return coords


def _group_labels(data: Observations) -> np.ndarray:
    """A netCDF variable has one type, so ints among text become text."""
    if all(isinstance(label, int) and abs(label) < 2**63 for label in data.groups):
        return np.array(data.groups, np.int64)
    return np.array([str(label).replace("\0", "\\0") for label in data.groups])


def _covariates(fit: Fit, taken: list[str]) -> dict[str, Any]:
    """The values that hold at each row; but doses only where they are given."""
    written, columns = fit.data.covariates, held(fit.data, fit.model.follows_time)
    columns |= {
        name: np.nan_to_num(written[name]) for name in fit.model.triggers if name in written
    }
    pairs = zip(_legal(columns, taken), columns.items(), strict=True)
    return {name: ("row", x, _label(name, original)) for name, (original, x) in pairs}


def _limits(data: Observations, channels: dict[str, Any], taken: list[str]) -> dict[str, Any]:
    """For each of the `channels`, which values are censored and on which side."""
    if data.censored is None:
        return {}
    sides = _channels(data, data.censored.reshape(len(data), -1).copy(), (), {}).values()
    names = _legal([f"{name}_censored" for name in channels], taken)
    return {name: side[:2] for name, side in zip(names, sides, strict=True)}


def as_dates(origin: np.datetime64, days: np.ndarray) -> np.ndarray:
    """Dates, to the microsecond, from days since `origin`."""
    return origin.astype("datetime64[us]") + np.rint(days * 86_400e6).astype("timedelta64[us]")


def _channels(
    data: Observations, values: np.ndarray, leading: tuple[str, ...], rows: dict[str, Any]
) -> dict[str, Any]:
    """A variable for each named channel, or one called "y" for all."""
    dims = (*leading, "row")
    if data.names is None:
        return {
            "y": (dims, values[..., 0]) if data.values.ndim == 1 else ((*dims, "channel"), values)
        }
    names = _legal(data.names, [*_SAMPLE_DIMS, *rows])
    return {
        name: (dims, values[..., i], _label(name, data.names[i])) for i, name in enumerate(names)
    }


def _legal(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """Distinct names that a tree and a netCDF file accept. Those that are fine do not change."""
    cleaned = {name: re.sub(r"[/\x00-\x1f\x7f]|^\.*$", "_", name) for name in names}
    reserved = set(reserved)
    fine = {name for name, clean in cleaned.items() if name == clean} - reserved
    taken, legal = reserved | fine, []
    for name, clean in cleaned.items():
        while name not in fine and clean in taken:
            clean += "_"
        taken.add(clean)
        legal.append(clean)
    return legal


def _label(name: str, original: str) -> dict[str, str]:
    return {} if name == original else {"long_name": original.replace("\0", "")}
