"""The loop that runs a batch of iterative fits until each has converged."""

from collections.abc import Callable

import numpy as np

from skadditive._arrays.stacks import select
from skadditive._typing import Array
from skadditive._warnings import warn_unconverged

StackUpdate = Callable[[Array, list[Array]], tuple[Array, list[Array]]]

_MAX_SWEEPS = 2000


def ascend(
    sweep: StackUpdate, tables: Array, factors: list[Array], tol: float
) -> tuple[Array, list[Array]]:
    """Repeat `sweep` on a stack until a table's fit gains less than `tol` of itself.

    Each table keeps the state in which it converged, so its result does not depend on
    the rest of the batch.
    """
    batch = tables.shape[-1]
    final_fit = np.zeros(batch)
    final_factors = [np.zeros_like(factor) for factor in factors]
    members = np.arange(batch)
    running = np.ones(batch, dtype=bool)
    previous = np.zeros(batch)
    for sweeps_left in reversed(range(_MAX_SWEEPS)):
        fit, factors = sweep(tables, factors)
        improving = np.abs(fit - previous) > tol * fit
        if not sweeps_left:
            # A gain this small changes no digit that a statistic is reported with.
            if (running & (np.abs(fit - previous) > 1e-7 * fit)).any():
                warn_unconverged("The fit behind a statistic", "Its p-value is approximate.")
            improving[:] = False
        finished = np.flatnonzero(running & ~improving)
        previous = fit
        if not finished.size:
            continue
        final_fit[members[finished]] = fit[finished]
        for final, factor in zip(final_factors, factors, strict=True):
            final[..., members[finished]] = factor[..., finished]
        running[finished] = False
        keep = np.flatnonzero(running)
        if not keep.size:
            break
        # Copying costs about one sweep, so converged tables leave in groups.
        if keep.size < 0.6 * running.size:
            tables = select(tables, keep)
            factors = [select(factor, keep) for factor in factors]
            members, running, previous = members[keep], running[keep], fit[keep]
    return final_fit, final_factors
