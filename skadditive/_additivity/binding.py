"""From what the user names as `method`, or wrote as a function, to a method."""

from collections.abc import Callable
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from math import prod
from typing import Any

import numpy as np

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import (
    DependsOn,
    Method,
    NotApplicableError,
    Omnibus,
    Options,
    evaluate,
)
from skadditive._additivity.noise import Noise
from skadditive._additivity.registry import METHODS, NAMES, dense_grid, grid_cells
from skadditive._findings import Finding, warn
from skadditive._linear.additive.model import AdditiveModel
from skadditive._typing import Array

ROUNDING_ERROR = (
    "the statistic is only rounding error, in the data and in the draws. Residuals sum to zero "
    "along every term of the model, so their means say nothing: use their squares or products"
)
_PROBES, _NUDGE = 32, 1e-5

# Past these sizes a test is no longer cheap enough for the default battery.
_BATTERY_SPLIT_ROWS = 10
_BATTERY_SLOPES = 100
_BATTERY_SPARSITY = 10
_NONNESTED_WEIGHT = 3  # in the default battery, where it stands for all that equalising discounts
_NORMAL = Noise()


def call(function: Callable[[Array], Any], batch: Batch) -> Array:
    """Give the function residual tables in the user's units."""
    scores = np.asarray(function((batch.tables.T * batch.unit[:, 0]).T), dtype=float)
    if scores.shape != (len(batch),):
        raise ValueError(
            "A callable method must return one number per table: given residuals of "
            f"shape {batch.tables.shape}, it returned shape {scores.shape}."
        )
    return scores


def is_rounding_error(method: Method, noise: Noise, observed: Batch, score: float = 0) -> bool:
    """Tell whether the statistic is rounding error in null tables, and no more in the `score`.

    Its size cannot tell, as its units are unknown. But rounding error changes wholly when a table
    grows by a hundred-thousandth, and a true statistic, constant or discrete too, does not.
    """
    drawn = noise.draw(observed, method, _PROBES, np.random.default_rng(0))
    # Both are nudged, so that a value which lies on a threshold is on the same side of it.
    drawn, larger = (replace(drawn, unit=drawn.unit * (1 + k * _NUDGE)) for k in (1, 2))
    scores, nudged = evaluate(method.score, drawn), evaluate(method.score, larger)
    if not (is_finite := np.isfinite([scores, nudged]).all(axis=0)).any():
        return False
    before, after = scores[is_finite], nudged[is_finite]
    size = np.abs([before, after]).max()
    if np.mean(np.abs(before - after) > size / 100) < 0.15 or abs(score) > 1e6 * size:
        return False
    # A statistic that draws random numbers changes with no nudge at all.
    return bool(np.array_equal(evaluate(method.score, drawn), scores, equal_nan=True))


def warn_of_undefined_draws(method: Method, draws: Array) -> None:
    if count := (~method.defined(draws)).sum():
        warn(Finding("undefined draws", count=count, total=len(draws)))


def check_name(method: Any) -> None:
    """Refuse anything but a known name or a callable."""
    if callable(method) or (isinstance(method, str) and method in ("auto", *NAMES)):
        return
    close = get_close_matches(str(method).lower(), NAMES, n=1)
    raise ValueError(
        f"Unknown method {method!r}. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + f"Use 'auto', a callable, or one of: {', '.join(NAMES)}."
    )


def name_of(method: Any) -> str:
    """Return the name under which a method is reported."""
    return method if isinstance(method, str) else getattr(method, "__name__", "callable")


def bind(method: Any, model: AdditiveModel, params: Options | None, noise: Noise) -> Method:
    """Find a method and fit it to the design and the noise, or say which ones would fit."""
    try:
        return _bind(method, model, params, noise)
    except NotApplicableError as obstacle:
        fitting = [name for name in NAMES if applies(name, model, None, noise)]
        raise NotApplicableError(
            f"Method {name_of(method)!r} does not apply to this design (shape "
            f"{model.design.shape}, order {model.order}): {obstacle}. Methods that "
            f"apply: {', '.join(fitting) or 'none'}."
        ) from None


def applies(
    name: str, model: AdditiveModel, params: Options | None = None, noise: Noise = _NORMAL
) -> bool:
    """Tell whether a named method fits the design."""
    try:
        _bind(name, model, params, noise)
    except NotApplicableError:
        return False
    return True


def has_room_for_terms(model: AdditiveModel) -> bool:
    """Tell whether the table is full enough, and large enough, to look for free scores in."""
    is_filled = prod(model.design.shape) <= _BATTERY_SPARSITY * model.design.size
    return is_filled and applies("likelihood_ratio", model)


def with_closed_form(model: AdditiveModel) -> str:
    """Name the most general test that has a closed form on this design."""
    if applies("pure_error", model):
        return "pure_error"
    is_usable = model.is_complete_top_order and applies("likelihood_ratio", model)
    return "likelihood_ratio" if is_usable else "tukey"


def free_term_battery(model: AdditiveModel, noise: Noise) -> Options | None:
    """Return the options of a battery whose null depends on the design alone, if one applies."""
    wanted = {"likelihood_ratio": has_room_for_terms(model), "nonnested": noise.protects}
    usable = [name for name in wanted if wanted[name] and applies(name, model, None, noise)]
    return {"methods": usable} if usable else None


def _bind(method: Any, model: AdditiveModel, params: Options | None, noise: Noise) -> Method:
    if callable(method):
        function = partial(call, partial(method, **(params or {})))
        custom = Method(
            name_of(method),
            function,
            DependsOn.EVERYTHING,
            (dense_grid,),
            width=grid_cells,
            is_own=True,
        )
        return custom.bind(model, None, None)
    if method in ("auto", "omnibus"):
        return _bind_omnibus(model, params, noise)
    is_unweighted = METHODS[method].scores_plain_residuals and noise.has_plain_residuals
    bound = METHODS[method].bind(model, params, None if is_unweighted else noise.own_weights)
    follows_effects = bound.options.get("term") == "effects"
    return replace(bound, depends_on=DependsOn.EVERYTHING) if follows_effects else bound


def _battery(model: AdditiveModel, noise: Noise, *, methods: Any = None) -> list[Any]:
    """List the chosen members, or else the cheap tests that suit the design."""
    if methods is not None:
        if not isinstance(methods, list | tuple) or not methods:
            raise ValueError(
                "The option 'methods' must be a list of names, callables or "
                f"(name, options) pairs; got {methods!r}."
            )
        return [m if isinstance(m, tuple | list) else (m, None) for m in methods]
    design = model.design
    members: list[Any] = [("pure_error", None)]
    # Beside two-factor terms, skewed errors make Tukey's covariate follow the residuals.
    if not noise.protects or model.order == 1 or not has_room_for_terms(model):
        members.append(("tukey", None))
    if has_room_for_terms(model):
        members.append(("likelihood_ratio", None))
    if noise.protects:
        members += [("nonnested", None), ("nonnested", {"term": "effects"})]
    if design.ndim == 3:
        members += [("harter_lum", None), ("marasinghe_boik", None)]
    for factor, levels in zip(design.factors, design.shape, strict=True):
        names = ["piepho"]
        if 2 < levels <= _BATTERY_SLOPES and design.ndim <= 4:
            names.append("mandel")
        if levels <= _BATTERY_SPLIT_ROWS:
            names.append("hidden_additivity")
        members += [(name, {"axis": factor}) for name in names]
    usable = [member for member in members if applies(member[0], model, member[1], noise)]
    return sorted(usable, key=lambda member: NAMES.index(member[0]))


def _bind_omnibus(model: AdditiveModel, params: Options | None, noise: Noise) -> Method:
    battery = Omnibus("omnibus", _battery, DependsOn.EVERYTHING)
    members: dict[str, Method] = {}
    methods = battery.read_options(params)["methods"]
    for method, options in _battery(model, noise, methods=methods):
        if method in ("auto", "omnibus"):
            raise ValueError("The omnibus test cannot be one of its own methods.")
        check_name(method)
        try:
            member = _bind(method, model, options, noise)
        except NotApplicableError as obstacle:
            raise NotApplicableError(f"of its member {method!r}, {obstacle}") from None
        shown = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in (options or {}).items())
        label = f"{member.name}({shown})" if shown else member.name
        members[f"{label} #{len(members) + 1}" if label in members else label] = member
    if not members:
        raise NotApplicableError("none of its members applies")
    return replace(
        battery,
        depends_on=max(member.depends_on for member in members.values()),
        is_inflated_by_ties=any(member.is_inflated_by_ties for member in members.values()),
        members=tuple(members.items()),
        weights=tuple(
            _NONNESTED_WEIGHT if name == "nonnested" and methods is None else 1 for name in members
        ),
    )
