"""Effects and spreads that the fit lacks, estimated from the rows being transformed."""

from functools import partial

import numpy as np

from skadditive._arrays.gaps import equal_rows
from skadditive._arrays.least_squares import (
    Grouping,
    Regressors,
    group_rows,
    indicator_matrix,
    ratio,
)
from skadditive._confounds.fit import ConfoundFit
from skadditive._confounds.model import Confounds
from skadditive._confounds.shrinkage import (
    CLIPPED_ROUNDS,
    SPREAD_CLIP,
    Shrinkage,
    kept_share,
    level_spreads,
    log_variances,
)
from skadditive._confounds.spreads import Spreads
from skadditive._linear.additive.effects import at_rows
from skadditive._linear.additive.robust import residuals_under
from skadditive._typing import Array, Axes

FEWEST_ROWS = 10  # of a new level, for its estimate to stand by itself


def remove_new_effects(
    residuals: Array,
    fit: ConfoundFit,
    new: Confounds,
    shrinkage: Shrinkage | None,
    loss: str | None,
) -> Array:
    """Fit the effects that `fit` lacks to the residuals themselves, and subtract them in place.

    Codes from `new.shape` upwards are new levels. With `shrinkage`, the effects are shrunk.
    Returns, for each row, the fewest values on which an effect of it rests.
    """
    known = np.where(new.codes < np.array(new.shape)[:, None], new.codes, -1)
    count = len(residuals)
    gaps = [mask.reshape(len(mask), -1) for mask in fit.unknown.values() if len(mask) == count]
    fewest = np.full(residuals.shape[1], np.inf)
    for members in equal_rows(np.hstack(gaps)) if gaps else [np.arange(count)]:
        lacks = {}
        for term in new.terms:
            is_new = np.asarray((known[list(term)] < 0).any(axis=0))
            if (mask := fit.unknown.get(term)) is not None:
                is_new |= at_rows(mask[[members[0] % len(mask)]], term, known)[0].astype(bool)
            lacks[term] = is_new & (new.codes[list(term)] >= 0).all(axis=0)
        rows = np.flatnonzero(np.any(list(lacks.values()), axis=0))
        if not len(rows):
            continue
        # A preserved effect is set aside, so that an unusual mix does not pass for a site effect.
        kept = new.preserved.take(rows).times(fit.preserved_slopes[members])
        values = residuals[np.ix_(members, rows)] - kept
        present, groupings = ~np.isnan(values), {}
        for term, is_new in lacks.items():
            cells, size, _ = group_rows(new.codes[list(term)][:, rows] + 1)
            groupings[term] = Grouping(cells, size, is_new[rows].astype(float))
        counts = {t: (present @ indicator_matrix([g]))[:, g.codes] for t, g in groupings.items()}
        scale = None if fit.scale is None else np.nan_to_num(fit.scale[members])
        rest_of = partial(residuals_under, loss=loss, scale=scale)
        slopes = [_slope(groupings[term], new.covariates[j, rows]) for term, j, _ in new.by_level]
        if shrinkage:  # one term after another, the coarsest first
            values = rest_of(Regressors(slopes), values)[0] if slopes else values
            for term in sorted(groupings, key=lambda term: groupings[term].size):
                effects = values - rest_of(Regressors([groupings[term]]), values)[0]
                values -= effects * _real_share(effects, counts[term], shrinkage, term, members)
        else:
            values = rest_of(Regressors([*groupings.values(), *slopes]), values)[0]
        for term, sizes in counts.items():
            least = np.min(sizes, axis=0, where=present & lacks[term][rows], initial=np.inf)
            fewest[rows] = np.minimum(fewest[rows], least)
        residuals[np.ix_(members, rows)] = kept + values
    return fewest


def _real_share(
    effects: Array, counts: Array, shrinkage: Shrinkage, term: Axes, members: Array
) -> Array:
    """Return the share of new levels' estimated effects (columns, rows) that is no noise.

    The known levels give the variance to expect. But a new level may lie further out than any of
    them, and with enough rows it shows that by itself.
    """
    variance = shrinkage.variances[term][members, None]
    own = ratio(effects, shrinkage.sigma[members, None]) ** 2 - 1 / np.maximum(counts, 1)
    return kept_share(np.fmax(variance, np.where(counts >= FEWEST_ROWS, own, 0)), counts)


def _slope(cells: Grouping, covariate: Array) -> Grouping:
    """Give each new cell a line through its own mean, unless the covariate is constant there."""
    shifted = covariate - covariate[np.unique(cells.codes, return_index=True)[1]][cells.codes]
    means = np.bincount(cells.codes, shifted) / np.bincount(cells.codes)
    return cells._replace(regressor=cells.regressor * (shifted - means[cells.codes]))


def spreads_at_rows(noise: Array, spreads: Spreads, codes: Array, is_robust: bool) -> Array:
    """Return each value's spread over the pooled one. Code -1 has the pooled spread.

    A code past the known levels is a new level, whose spread is estimated from its `noise`.
    """
    total = spreads.ratios_at(codes)
    for axis, ratios in spreads.ratios.items():
        if len(rows := np.flatnonzero(codes[axis] >= ratios.shape[1])):
            levels = group_rows(codes[axis, rows][None])
            standard = ratio(noise[:, rows] / total[:, rows], spreads.pooled[:, None])
            standard[np.isnan(noise[:, rows])] = np.nan
            estimates = _new_ratios(standard, levels, spreads.variances[axis], is_robust)
            total[:, rows] *= estimates[:, levels.codes]
    return total


def _new_ratios(standard: Array, levels: Grouping, variance: Array, is_robust: bool) -> Array:
    members, ratios = indicator_matrix([levels]), np.ones((len(standard), levels.size))
    for _ in range(CLIPPED_ROUNDS if is_robust else 1):
        limit = SPREAD_CLIP * ratios[:, levels.codes] if is_robust else np.inf
        logs, precision = log_variances(*level_spreads(standard.clip(-limit, limit), members))
        ratios = np.exp(logs * kept_share(variance[:, None], precision) / 2)
    return ratios
