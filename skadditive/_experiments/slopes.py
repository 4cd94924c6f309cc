"""Whether the levels of each treatment share a covariate's slope, as the model assumes."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import Regressors
from skadditive._data.limits import LimitError
from skadditive._experiments.fit import ExperimentFit
from skadditive._experiments.sources import COVARIATE, OwnSlopes, Source
from skadditive._linear.inference import hypotheses
from skadditive._typing import Term

_MOST_LEVELS = 200
_LEVEL = 0.02  # for all pairs of a covariate and a treatment together
_FEWEST_VALUES = 3  # of the covariate in a cell, for a slope of its own and a residual


def own_slopes(fit: ExperimentFit) -> tuple[OwnSlopes, ...]:
    """Give each fixed treatment's levels their own slope on each covariate, one pair at a time."""
    found = []
    for number in range(len(fit.design.conditions.covariates)):
        for axis in (a for (a,) in fit.main_effects if 1 < fit.design.shape[a] <= _MOST_LEVELS):
            with suppress(LimitError):
                found.append(_fit_slopes(fit, number, axis))
    return tuple(slopes for slopes in found if not np.isnan(slopes.pvalue))


def unequal(tested: Sequence[OwnSlopes]) -> list[OwnSlopes]:
    """Return those of some pairs whose common slope is refuted."""
    return [slopes for slopes in tested if slopes.pvalue * len(tested) <= _LEVEL]


def has_room_for_slopes(fit: ExperimentFit, term: Term) -> bool:
    """Tell whether each cell of some treatments can have its own slope on a covariate."""
    cells, values = fit.design.groups_of(term[1:]), fit.sources.groups(Source(term, COVARIATE))
    firsts = np.unique(values.codes, return_index=True)[1]
    is_varied = np.bincount(cells.codes[firsts]).min() > 1
    has_rows = np.bincount(cells.codes).min() >= _FEWEST_VALUES
    return bool(is_varied and has_rows and cells.size <= _MOST_LEVELS)


def _fit_slopes(fit: ExperimentFit, number: int, axis: int) -> OwnSlopes:
    design, common = fit.design, fit.linear.spec.fixed
    name, values = [*design.conditions.covariates.items()][number]
    (scaled,), ((unit,),), _ = standardise(values[None])
    groups = design.groups_of(design.name((axis,)))._replace(regressor=scaled)
    own = Regressors([groups, *common.groupings], common.columns)
    linear = fit.linear.with_columns(own, refits=True)
    pvalue = hypotheses.test(linear, hypotheses.Added(linear, common, own)).pvalue
    functions = np.eye(groups.size, own.matrix.shape[1])
    functions[:, number - len(common.columns)] = 1
    slopes = hypotheses.estimate(linear, sparse.csr_array(functions)).of()[0] * fit.unit / unit
    by_level = dict(zip(design.levels[axis].tolist(), slopes.tolist(), strict=True))
    return OwnSlopes(name, design.factors[axis], pvalue, by_level)
