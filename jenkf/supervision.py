"""What goes on around the driver: the progress bar, checkpoints, and keeping interrupted work."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from jenkf import drivers
from jenkf.arguments import check_flag
from jenkf.checks import search, solver
from jenkf.data import Observations
from jenkf.errors import SamplerError
from jenkf.problem import ordering
from jenkf.run.fit import Audit, Fit, precision
from jenkf.storage import archive
from jenkf.storage.archive import PathLike

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_SHARE_SPENT_SAVING = 0.05


def joined(fit: Fit, more: Any) -> Observations:
    """The fit's rows followed by `more`, checked and in the order that the model needs."""
    if not isinstance(more, Observations):
        raise TypeError(f"`more` must be jenkf.Observations, not {type(more).__name__}.")
    seen, problem = fit.data, fit.problem
    whole = seen.append(more)
    more = whole[len(seen) :]
    with precision(fit.dtype):
        problem.check(more, whole)
    whole = seen.append(more[ordering.order_of(problem, more, seen)])
    ordering.refuse_changed_past(problem, seen, whole)
    return whole


def supervise(
    fit: Fit,
    data: Observations,
    progress: bool | None,
    checkpoint: PathLike | None,
    wrap: Callable[[Fit], Any],
) -> Fit:
    """Drive `fit` through `data`. An error on the way gets `wrap(fit so far)` as its `result`."""
    if fit.misread:
        fit = drivers.anew(fit, data, misread=False, audit=Audit())
    bar = _bar(len(fit.data), len(data)) if wants_bar(progress) else None
    saved, next_save = fit, 0.0
    try:
        for fit in solver.take_in(saved, data, search.take_in):
            if bar is not None:
                bar.set_postfix_str(f"ESS {fit.runs[0].records['ess'][-1]:.0f}", refresh=False)
                bar.update(len(fit.data) - bar.n)
            if checkpoint is not None and (
                time.monotonic() > next_save or len(fit.data) == len(data)
            ):
                began = time.monotonic()
                archive.save(fit, checkpoint)
                pause = (time.monotonic() - began) / _MOST_SHARE_SPENT_SAVING
                first = not next_save  # Its time is mostly compilation.
                next_save = time.monotonic() + max(
                    0 if first else pause, _LEAST_SECONDS_BETWEEN_SAVES
                )
                saved = fit
    except (KeyboardInterrupt, SamplerError, OSError) as error:
        error.result = wrap(fit)  # type: ignore[union-attr]
        if len(fit.data):
            error.add_note(
                f"The result for the first {len(fit.data)} rows is this exception's `.result`."
            )
        if checkpoint is not None and fit is not saved and not isinstance(error, OSError):
            try:
                archive.save(fit, checkpoint)
            except (SamplerError, OSError) as failure:
                error.add_note(f"The checkpoint could not be brought up to date: {failure}")
        raise
    finally:
        if bar is not None:
            bar.close()
    return fit


def wants_bar(progress: bool | None) -> bool:
    """By default, a bar is shown on a terminal and in a notebook."""
    if progress is not None:
        return check_flag("progress", progress)
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _bar(done: int, total: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm complains, and then uses text.
        from tqdm.auto import tqdm

    return tqdm(initial=done, total=total, unit="row", leave=False)
