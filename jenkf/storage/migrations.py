"""Bringing the contents of an older file up to the present format."""

from typing import Any

import numpy as np

from jenkf.run import records

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def to_latest(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """The header and arrays as this release would have them. `version` stays the file's own."""
    if header["version"] < 2:
        header, arrays = _from_version_1(header, arrays)
    return header, arrays


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 knew no search for modes. The next update makes one."""
    arrays = dict(arrays)
    searches = records.Searches.none(arrays["check/position"].shape[1])
    for run in (f"run{index}" for index in range(header["num_runs"])):
        arrays[f"{run}/records"] = records.upgraded(arrays[f"{run}/records"])
        arrays |= {f"{run}/searches/{name}": x for name, x in searches._asdict().items()}
    return header | {"search": 1.0}, arrays
