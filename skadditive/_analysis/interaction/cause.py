"""The likely cause of nonadditivity: a heuristic that asks the simplest things first."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from skadditive._analysis.interaction.box_cox import BoxCoxResult, profile_powers, transform
from skadditive._design.design import Observations
from skadditive._design.model import AdditiveModel, build_model
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner
from skadditive._inference.hypothesis import lack_of_freedom
from skadditive._inference.method import NotApplicableError
from skadditive._inference.procedure import Procedure
from skadditive._typing import Array

_RETEST_ALPHA, _RETEST_RESAMPLES = 0.01, 999
# Leverages are computed only for this many of the largest residuals.
_OUTLIER_CANDIDATES = 50
_CLIPPED_SHARE = 0.25


# The usual powers, the most familiar first.
FAMILIAR_POWERS = {
    0.0: "the logarithm",
    0.5: "the square root",
    2.0: "the square",
    -1.0: "the reciprocal",
    -0.5: "the reciprocal square root",
    3.0: "the cube",
}


@dataclass(frozen=True)
class Cause:
    name: str
    observation: int | None = None  # an outlier's place in the data
    excess: float = 0.0  # its distance from what the others predict
    twins: tuple[int, ...] = ()  # observations that would explain the table as well
    profile: BoxCoxResult | None = None
    advised_power: float = 1.0
    factor: Hashable | None = None
    level: Any = None
    has_wild_values: bool = False


def find_cause(data: Observations, model: AdditiveModel, alpha: float, runner: Runner) -> Cause:
    """Explain a table whose omnibus test is significant."""
    table = Batch.observe(model, data.values, data.resolution)

    (index, *twins), excess, pvalue = _largest_studentised_residual(table)
    if pvalue <= alpha and _is_quiet_without(index, data, model, runner):
        return Cause("outlier", index, table.in_units(excess), tuple(twins))

    if data.y.min() > 0:
        profile = profile_powers(data, model, alpha)
        for power in _candidate_powers(profile):
            # The power is known to some digits only, and so are the transformed values.
            transformed = replace(data, values=transform(data.y, power)[None], resolution=1e-7)
            if _is_quiet(transformed, model, runner):
                return Cause("scale", profile=profile, advised_power=power)

    axis, level, pvalue = _noisiest_level(table)
    design = model.design
    survives_clipping = not _is_quiet(data, model, runner, "auto", robust=True)
    # A product with one dominant score also makes one level stand out, and can slip past
    # the robust test. Unlike noise, it still shows in the other levels.
    rows = np.flatnonzero(design.codes[axis] == level)
    if pvalue <= alpha and not survives_clipping and _is_quiet_without(rows, data, model, runner):
        label = design.levels[axis].tolist()[level]
        return Cause("variance", factor=design.factors[axis], level=label)
    # A test may be quiet for lack of power. Wild values also hold most of the residuals.
    is_concentrated = table.robust().sum_of_squares[0] < _CLIPPED_SHARE * table.sum_of_squares[0]
    return Cause("interaction", has_wild_values=bool(is_concentrated) and not survives_clipping)


def _candidate_powers(profile: BoxCoxResult) -> list[float]:
    """List the most familiar power that the data allow, then the best one."""
    low, high = profile.confidence_interval
    if low <= 1 <= high or not np.isfinite([low, high]).all():
        return []
    familiar = [power for power in FAMILIAR_POWERS if low - 1e-6 <= power <= high + 1e-6]
    return [*familiar[:1], profile.power]


def _is_quiet_without(
    rows: int | Array, data: Observations, model: AdditiveModel, runner: Runner
) -> bool:
    rest = data.without(rows)
    return _is_quiet(rest, build_model(rest.design, terms=model.named_terms), runner)


def _is_quiet(
    data: Observations,
    model: AdditiveModel,
    runner: Runner,
    method: str = "omnibus",
    robust: bool = False,
) -> bool:
    if lack_of_freedom(model):
        return False
    table = Batch.observe(model, data.values, data.resolution)
    try:
        procedure = Procedure.create(model, method, robust=robust, n_resamples=_RETEST_RESAMPLES)
    except NotApplicableError:
        return False
    return not procedure.test_one(table, runner).pvalue <= _RETEST_ALPHA


def _largest_studentised_residual(table: Batch) -> tuple[list[int], float, float]:
    """Return the observation and any that tie, its deleted residual, and its Bonferroni p."""
    model, residuals = table.model, table.residuals[0]
    candidates = np.argsort(-np.abs(residuals))[:_OUTLIER_CANDIDATES]
    free = _unfitted_share(model, candidates)
    deleted = np.divide(residuals[candidates], free, out=np.zeros_like(free), where=free > 1e-9)
    shares = np.minimum(deleted * residuals[candidates] / table.sum_of_squares[0], 1)
    best = np.flatnonzero(shares >= shares.max() * (1 - 1e-9))
    # Of twins, the one farther from the middle of the data is the likelier mistake.
    values = (table.fitted + table.residuals)[0]
    best = best[np.argsort(-np.abs(values[candidates[best]] - np.median(values)))]
    pvalue = len(residuals) * special.betaincc(0.5, (model.df - 1) / 2, shares.max())
    return candidates[best].tolist(), float(deleted[best[0]]), float(pvalue)


def _unfitted_share(model: AdditiveModel, observations: Array) -> Array:
    """Return one minus the leverage of some observations."""
    size = model.design.size
    if model.design.is_complete:
        return np.full(len(observations), model.df / size)
    return np.array([model.project(np.eye(1, size, i))[0, i] for i in observations])


def _noisiest_level(table: Batch) -> tuple[int, int, float]:
    """Return the axis and level whose residuals stand out most, and a Bonferroni p-value.

    Under normal errors, a level's share of the residual sum of squares is a beta
    variable, up to the most that one level can hold.
    """
    model, design = table.model, table.model.design
    squares = table.residuals[0] ** 2 / table.sum_of_squares[0]
    found = []
    for axis, codes in enumerate(design.codes):
        most = 1 - np.bincount(codes) / design.size
        df = np.minimum(model.df * (1 - most) / most, model.df - 1e-9)
        shares = np.minimum(np.bincount(codes, squares) / most, 1)
        tails = special.betaincc(df / 2, (model.df - df) / 2, shares)
        if len(most) > 2:  # two levels have mirrored residuals
            found.append((float(tails.min()) * sum(design.shape), axis, int(tails.argmin())))
    pvalue, axis, level = min(found, default=(1.0, 0, 0))
    return axis, level, pvalue
