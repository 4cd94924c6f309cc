"""Whether the levels of each treatment share a covariate's slope, as the model assumes."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skadditive._arrays.centring import standardise
from skadditive._arrays.least_squares import Regressors
from skadditive._experiments.fit import ExperimentFit
from skadditive._linear.inference import hypotheses
from skadditive._linear.inference.fit import LinearFit

_MOST_LEVELS = 200


class OwnSlopes(NamedTuple):
    covariate: Hashable
    factor: Hashable
    pvalue: float  # that they are all the same
    slopes: dict[Any, float]  # by level, for one unit of the covariate


def own_slopes(fit: ExperimentFit) -> list[OwnSlopes]:
    """Give each fixed treatment's levels their own slope on each covariate, one pair at a time."""
    found = []
    for number in range(len(fit.design.conditions.covariates)):
        for axis in (a for (a,) in fit.main_effects if 1 < fit.design.shape[a] <= _MOST_LEVELS):
            with suppress(ValueError):  # past the size limit of a mixed model
                found.append(_fit_slopes(fit, number, axis))
    return [slopes for slopes in found if not np.isnan(slopes.pvalue)]


def _fit_slopes(fit: ExperimentFit, number: int, axis: int) -> OwnSlopes:
    design, common = fit.design, fit.linear.spec.fixed
    name, values = [*design.conditions.covariates.items()][number]
    (scaled,), ((unit,),), _ = standardise(values[None])
    groups = design.groups_of(design.name((axis,)))._replace(regressor=scaled)
    own = Regressors([groups, *common.groupings], common.columns)
    linear = LinearFit(
        fit.linear.spec.with_terms(own), fit.linear.y, equal_var=not fit.has_sandwich
    )
    pvalue = hypotheses.test(linear, hypotheses.Added(linear, common, own)).pvalue
    functions = np.eye(groups.size, own.matrix.shape[1])
    functions[:, number - len(common.columns)] = 1
    slopes = hypotheses.estimate(linear, sparse.csr_array(functions)).of()[0] * fit.unit / unit
    by_level = dict(zip(design.levels[axis].tolist(), slopes.tolist(), strict=True))
    return OwnSlopes(name, design.factors[axis], pvalue, by_level)
