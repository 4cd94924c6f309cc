"""A residualizer's arguments in long format, and X read by the roles that they give its columns.

The raw X ends here: the fit sees only `Records` and `Options`.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from skadditive._arguments import check_switch, is_auto
from skadditive._confounds.bases import CLASSES, SLOPE, SlopeTerm, amounts
from skadditive._data.terms import named_terms, up_to_order
from skadditive._input.columns import (
    Column,
    as_frame,
    as_objects,
    check_lengths,
    column_names,
    frame_or_array,
    read_column,
    read_columns,
    select_numbers,
)
from skadditive._input.selectors import check_term_positions, select_columns
from skadditive._results import quote
from skadditive._typing import Array, Axes, Order, Terms

_NO_ROLE = (
    "To keep a column of labels in the output, name it in preserve, or pass it around this step "
    "with a ColumnTransformer. Name it in factors only if its effect is to be removed."
)
_MAY_BEND = "covariate. Name it in covariates too, to remove its curve, or in preserve, to keep it"
_MAY_GO_BY_RANKS = "column from which the confounds are removed. Leave it out"


class Roles(NamedTuple):
    """Positions in X. Every other column is residualised."""

    factors: list[int]
    covariates: list[int]
    preserve: list[int]

    def residualised(self, width: int) -> Array:
        """Return the positions of the columns that have no role."""
        return np.delete(np.arange(width), [*self.factors, *self.covariates, *self.preserve])

    def returned(self, width: int) -> Array:
        """Return the positions of the columns of the output."""
        return np.delete(np.arange(width), [*self.factors, *self.covariates])

    def preserved_places(self) -> dict[int, int]:
        """Map the position of each preserved column in the output to its position in X."""
        dropped = [*self.factors, *self.covariates]
        return {j - sum(k < j for k in dropped): j for j in self.preserve}


class Records(NamedTuple):
    """X, split by its roles."""

    factors: list[Column]
    covariates: list[Column]
    preserved: list[Column]
    values: Array  # (residualised columns, rows); may be a view of X
    names: list[Hashable]  # of those columns


class Options(NamedTuple):
    """What the user asks of the fit. Columns go by name, and None leaves a choice to the data."""

    terms: Sequence[Axes]
    slope_terms: Sequence[SlopeTerm]
    declared: dict[Hashable, str]  # the kinds of those preserved columns that leave no doubt
    smooth: set[Hashable] | None
    by_ranks: set[Hashable] | None
    equal_var: bool | None
    loss: str | None
    shrink: bool
    is_strict: bool  # what cannot be done is refused


def read_arguments(step: Any, X: Any, loss: str | None) -> tuple[Roles, Options]:
    """Resolve a residualizer's selectors and terms on X, whose features it has recorded."""
    names = column_names(X)
    roles, declared = _find_roles(step, X, names)
    factors = [names[j] for j in roles.factors]
    covariates = [names[j] for j in roles.covariates]
    check_term_positions(step.terms, names, [*factors, *covariates])

    def select_among(argument: str, positions: Iterable[int], allowed: str) -> set[Hashable] | None:
        """Read a selector that may also be True for all of the `positions`, False or "auto"."""
        selector = getattr(step, argument)
        if is_auto(selector):
            return None
        if isinstance(selector, bool | np.bool_):
            return {names[j] for j in positions if selector}
        chosen = select_columns(selector, X, names, argument)
        if strays := [names[j] for j in sorted(set(chosen) - set(positions))]:
            raise ValueError(f"{argument} names {quote(strays)}, which is no {allowed}.")
        return {names[j] for j in chosen}

    smooth = select_among("smooth", [*roles.covariates, *roles.preserve], _MAY_BEND)
    if smooth and not isinstance(step.smooth, bool | np.bool_):  # a named curve is of amounts
        declared = dict.fromkeys(smooth, SLOPE) | declared
    return roles, Options(
        *_read_terms(step.order, step.terms, factors, covariates),
        declared=declared,
        smooth=smooth,
        by_ranks=select_among("by_ranks", roles.residualised(len(names)), _MAY_GO_BY_RANKS),
        equal_var=check_switch("equal_var", step.equal_var),
        loss=loss,
        shrink=step.shrink,
        is_strict=hasattr(step, "feature_names_in_"),
    )


def _find_roles(step: Any, X: Any, names: list[Hashable]) -> tuple[Roles, dict[Hashable, str]]:
    """Return the roles, and the kind of each preserved column that another role declares."""
    labels, numbers, kept = (
        select_columns(getattr(step, role), X, names, role) for role in Roles._fields
    )
    if shared := set(labels) & set(numbers):
        raise ValueError(
            f"Column {names[min(shared)]!r} is in both factors and covariates. Give it one role."
        )
    roles = Roles([j for j in labels if j not in kept], [j for j in numbers if j not in kept], kept)
    if not roles.factors and not roles.covariates:
        raise ValueError(
            "No column is chosen for removal: factors or covariates must be a list of "
            "columns, such as ['site', 'batch'], or another selector that finds one that is "
            "not preserved."
        )
    if not len(roles.residualised(len(names))):
        raise ValueError(
            f"X has {len(names)} feature(s), all in factors, covariates or preserve, so none is "
            "left to residualise. Keep the responses in X, beside the factors."
        )
    kinds = dict.fromkeys(labels, CLASSES) | dict.fromkeys(numbers, SLOPE)
    return roles, {names[j]: kinds[j] for j in kept if j in kinds}


def _read_terms(
    order: Order, terms: Terms, factors: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[tuple[Axes, ...], list[SlopeTerm]]:
    """Return the factors' terms, and the highest terms of factors with one covariate."""
    if not factors:
        if terms is not None or order not in ("auto", 1):
            raise ValueError(
                "order and terms concern the factors, and there are none. For a covariate's curve, "
                "name it in smooth; for a product, add that column to X and to covariates."
            )
        return (), []
    slope_terms: list[SlopeTerm] = []
    if isinstance(terms, list | tuple) and all(isinstance(term, list | tuple) for term in terms):
        split = [_split_term(term, factors, covariates) for term in terms]
        for labels, numbers in split:
            if len(numbers) > 1:
                raise ValueError(
                    f"A term takes one covariate; got {[*labels, *numbers]}. For a product of "
                    "covariates, add that column to X and to covariates."
                )
            if labels and numbers:
                axes = (named_terms("auto", [labels], factors, factors) or ())[-1]
                slope_terms.append((axes, covariates.index(numbers[0])))
        terms = [labels for labels, numbers in split if labels or not numbers]
    named = named_terms(order, terms, factors, factors) or up_to_order(range(len(factors)), 1)
    return named, [
        (axes, j)
        for axes, j in dict.fromkeys(slope_terms)
        if not any(j == k and set(axes) < set(other) for other, k in slope_terms)
    ]


def _split_term(
    term: Sequence[Hashable], factors: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[tuple[Hashable, ...], list[Hashable]]:
    """Divide a term's items into factors and covariates."""

    def is_covariate(item: Hashable) -> bool:
        if item in factors or item not in covariates:
            return False
        # In an array, a number may also count the factors, unless the term has that one already.
        is_position = isinstance(item, int) and item < len(factors)
        return not is_position or factors[item] in term  # type: ignore[call-overload]

    return tuple(i for i in term if not is_covariate(i)), [*filter(is_covariate, term)]


def split_records(X: Any, roles: Roles) -> Records:
    """Read the columns that have a role one by one, and the rest as one block."""
    X = frame_or_array(X)
    names = column_names(X)
    factors, covariates, preserved = (
        read_columns(X, [names[j] for j in positions]) for positions in roles
    )
    rest = roles.residualised(len(names))
    values = select_numbers(X, rest, _NO_ROLE)
    return Records(factors, covariates, preserved, values.T, [names[j] for j in rest.tolist()])


def read_covariates(records: Records) -> Array:
    """Return the covariates as numbers (covariates, rows)."""
    advice = "A covariate must be numeric; name a column of labels in factors."
    numbers = [amounts(column, advice) for column in records.covariates]
    return np.reshape(numbers, (-1, records.values.shape[1]))


def read_target(y: Any, n_rows: int) -> list[Column]:
    """Return the one or more columns of a target that is to be preserved."""
    if y is None:
        raise ValueError(
            "preserve_target=True requires y to be passed, but the target y is None. Pass it "
            "to fit or fit_transform."
        )
    if as_frame(y) is None and (column := read_column(y, "y")).values.ndim == 1:
        columns = [column]
    else:
        columns = [column._replace(name="y") for column in read_columns(y)]
    check_lengths(n_rows, len(columns[0].values))
    return columns


def interleave(values: Array, columns: Sequence[Column], places: Sequence[int]) -> Array:
    """Put unchanged columns at their `places` among values (rows, columns)."""
    if not columns:
        return values
    types = [column.values.dtype for column in columns]
    # As floats, large whole numbers such as hashes would run together.
    is_numeric = all(dtype.kind in "fiub" for dtype in types) and not any(
        c.values.dtype.kind in "iu" and np.abs(c.values * 1.0).max() >= 2**53 for c in columns
    )
    width = values.shape[1] + len(columns)
    dtype = np.result_type(values.dtype, *types) if is_numeric else object
    output = np.empty((len(values), width), dtype, order="F")
    output[:, np.delete(np.arange(width), places)] = values
    for column, place in zip(columns, places, strict=True):
        output[:, place] = column.values if is_numeric else as_objects(column.values)
    return output
