"""Cross-validation scores as long format, and how much their splits overlap."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from importlib.util import find_spec
from itertools import compress
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from sklearn import model_selection as ms
from sklearn.pipeline import Pipeline

from skadditive._arguments import is_integer
from skadditive._data.design import Overlap
from skadditive._findings import Finding, warn
from skadditive._input.alignment import in_one_order
from skadditive._input.columns import as_array, as_frame, read_columns, to_numbers
from skadditive._input.slips import is_named_margin
from skadditive._results import cell_label, listing, optional_import, quote
from skadditive._typing import Array

SCORE, SPLIT, MODEL = "score", "split", "model"
_FOLDS = (ms.KFold, ms.StratifiedKFold, ms.GroupKFold, ms.StratifiedGroupKFold)
_LEAVE_ONE = (ms.LeaveOneOut, ms.LeaveOneGroupOut)
_SHUFFLES = (ms.ShuffleSplit, ms.StratifiedShuffleSplit, ms.GroupShuffleSplit)
_DEFAULT_FOLDS = 5  # of a search whose cv is None
_FEWEST_FOLDS = 5  # from which repeats add no degrees of freedom

_BY_MODEL = "Pass a dict with each model's cross_val_score, or its cross_validate, under its name."
_ONE_COLUMN_EACH = f"A table needs one column for each model: pivot long format. {_BY_MODEL}"
Settings = dict[Hashable, list[Any]]  # by factor, each candidate's level


def read_scores(scores: Any, cv: Any, test_size: Any) -> tuple[Any, list[Hashable], Overlap]:
    """Return a frame with a row for each score, its factors, and the overlap of the splits."""
    while isinstance(scores, Pipeline):
        scores = scores[-1]
    if hasattr(scores, "get_params"):
        if not hasattr(scores, "cv_results_"):
            raise ValueError(
                "scores must be a search, such as GridSearchCV or RFECV, that has been fitted. "
                "Call its fit first; or, for single models, pass a dict of their cross_val_score."
            )
        values, settings = _of_search(scores)
        cv = (scores.cv or _DEFAULT_FOLDS) if cv is None else cv
    else:
        values, settings = _of_table(scores)
    overlap = _overlap(cv, test_size, values.shape[1]) if values.shape[1] > 1 else Overlap()
    values, settings = _without_failures(values, settings)
    if min(values.shape) < 2:
        raise ValueError(
            f"Comparing needs two or more models on two or more splits; got {values.shape[0]} on "
            f"{values.shape[1]}. A table has one column for each model, and one row for each split."
        )
    candidates, splits = np.nonzero(np.isfinite(values))
    columns = {name: [levels[c] for c in candidates] for name, levels in settings.items()}
    columns |= {SPLIT: splits.tolist(), SCORE: values[candidates, splits].tolist()}
    library = "polars" if find_spec("polars") and not find_spec("pandas") else "pandas"
    frame = optional_import(library, "Experiment.from_scores").DataFrame(columns)
    return frame, list(settings), overlap


def _without_failures(values: Array, settings: Settings) -> tuple[Array, Settings]:
    """Leave out a candidate that failed on any split, which may have been its worst."""
    has_score = np.isfinite(values)
    is_kept = np.asarray(has_score[:, has_score.any(axis=0)].all(axis=1) & has_score.any())
    if len(failed := np.flatnonzero(~is_kept)):
        cells = [cell_label({name: v[c] for name, v in settings.items()}) for c in failed]
        listed = listing([f"({cell})" for cell in cells], 3)
        found = Finding("failed candidates", count=len(failed), total=len(values), settings=listed)
        if is_kept.sum() < 2:
            raise ValueError(f"Fewer than two candidates can be compared. {found}")
        warn(found)
    return values[is_kept], {
        name: [*compress(levels, is_kept)] for name, levels in settings.items()
    }


def _of_table(scores: Any) -> tuple[Array, Settings]:
    if isinstance(scores, Mapping):
        columns = _of_mapping(scores)
    elif as_frame(scores) is not None:
        columns = {column.name: column.values for column in read_columns(scores)}
    else:
        raise TypeError(
            "scores must be a data frame or a dict, with the scores of each model under its name, "
            f"or a fitted search; got {type(scores).__name__}."
        )
    if "mean_test_score" in columns:
        raise ValueError("scores is the cv_results_ of a search. Pass the fitted search itself.")
    if "fit_time" in columns:
        raise ValueError(
            "scores is the output of cross_validate for one model, whose fit_time is no other "
            "model. Pass a dict with that output under the name of each model."
        )
    if len(shapes := {values.shape for values in columns.values()}) != 1 or len(min(shapes)) != 1:
        raise ValueError(
            f"Each model needs one score for each of the same splits; got shapes {sorted(shapes)}. "
            + _BY_MODEL
        )
    values = [
        v if v.dtype.kind == "f" else to_numbers(v, f"The scores of {name!r}", _ONE_COLUMN_EACH)
        for name, v in columns.items()
    ]
    table = np.array(values, dtype=float)
    for index, (name, column) in enumerate(zip(columns, table, strict=True)):
        if len(table) > 2 and is_named_margin(name, table, index):
            raise ValueError(f"Column {name!r} sums up the others, and is no model. Drop it.")
        if len(column) > 2 and column.min() in (0, 1) and (np.diff(np.sort(column)) == 1).all():
            raise ValueError(f"Column {name!r} numbers the splits, and is no model. Drop it.")
    return table, {MODEL: _labels(list(columns))}


def _of_mapping(scores: Mapping[Any, Any]) -> dict[Any, Array]:
    """Take each model's scores from a sequence, from cross_validate, or from a dict by split."""
    columns, splits = {}, None
    for name, values in zip(scores, in_one_order(*scores.values()), strict=True):
        keys = list(values) if isinstance(values, Mapping) else []
        if tests := [key for key in keys if str(key).startswith("test_")]:
            if len(tests) != 1:
                raise ValueError(
                    f"The results of {name!r} hold the metrics {quote(tests)}. Pass one of them "
                    f"for each model, as in results[{name!r}][{tests[0]!r}]."
                )
            values = values[tests[0]]
        elif isinstance(values, Mapping):
            splits = splits or list(values)
            if set(splits) != set(values):
                raise ValueError(f"The scores of {name!r} are not for the splits {quote(splits)}.")
            values = [values[split] for split in splits]
        columns[name] = as_array(values) if name != "params" else np.empty(0)
    return columns


def _of_search(search: Any) -> tuple[Array, Settings]:
    results = search.cv_results_
    if len(set(results.get("iter", [0]))) > 1:
        raise ValueError(
            "A halving search scores its candidates on different resources, so they cannot be "
            "compared. Run GridSearchCV on those that it kept."
        )
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    metric = metrics[0] if len(metrics) == 1 else search.refit
    if not isinstance(metric, str) or metric not in metrics:
        raise ValueError(
            f"The search has the metrics {quote(metrics)}, and its refit names none of them. "
            f"Choose one with search.set_params(refit={metrics[0]!r}); it need not be fitted again."
        )
    n_splits = sum(
        bool(re.fullmatch(rf"split\d+_test_{re.escape(metric)}", key)) for key in results
    )
    values = np.array([results[f"split{k}_test_{metric}"] for k in range(n_splits)], dtype=float).T
    if "params" not in results:  # RFECV
        return values, {"n_features": results["n_features"].tolist()}
    _mark_failures(values, search)
    # A random search may draw one candidate twice, which is no replicate.
    keys = [tuple((name, _identity(c[name])) for name in sorted(c)) for c in results["params"]]
    firsts = sorted({key: i for i, key in reversed(list(enumerate(keys)))}.values())
    values, candidates = values[firsts], [results["params"][i] for i in firsts]
    if all(candidate.keys() == candidates[0].keys() for candidate in candidates):
        settings = {name: _labels([c[name] for c in candidates]) for name in candidates[0]}
        settings = {name: levels for name, levels in settings.items() if len(set(levels)) > 1}
        is_grid = prod(len(set(levels)) for levels in settings.values()) == len(candidates)
        if is_grid and not {SCORE, SPLIT} & settings.keys():
            return values, settings
    short = [_setting(c, ".4g") for c in candidates]
    texts = short if len(set(short)) == len(short) else [*map(_setting, candidates)]
    return values, {MODEL: _told_apart(texts, range(len(texts)))}


def _mark_failures(values: Array, search: Any) -> None:
    """Put NaN where a search wrote its numeric `error_score`."""
    if not isinstance(search.error_score, Real):
        return
    is_marked = values == search.error_score
    values[is_marked.all(axis=1) & (search.cv_results_["mean_score_time"] == 0)] = np.nan
    # As the worst score it helps no model, whether it is a failure or was truly scored.
    if (values == search.error_score).any() and (values < search.error_score).any():
        raise ValueError(
            f"Some scores equal the search's error_score, {search.error_score}, and may be failed "
            "fits that pass for good ones. Fit the search with error_score=np.nan."
        )


def _identity(value: Any) -> Hashable:
    """Tell settings apart by more than their print, which shortens long ones."""
    return repr(value) if isinstance(value, Real | str | None) else id(value)


def _told_apart(texts: list[str], identities: Iterable[Hashable]) -> list[str]:
    """Number the different settings that print alike."""
    pairs = list(zip(texts, identities, strict=True))
    alike = defaultdict(list)
    for text, identity in dict.fromkeys(pairs):
        alike[text].append(identity)
    return [f"{t} #{alike[t].index(i) + 1}" if alike[t][1:] else t for t, i in pairs]


def _setting(candidate: Mapping[str, Any], digits: str = "") -> str:
    def text(value: Any) -> str:
        return format(value, digits) if isinstance(value, float) else _text(value)

    return ", ".join(f"{name}={text(value)}" for name, value in sorted(candidate.items()))


def _labels(values: list[Any]) -> list[Any]:
    """Keep numbers as they are, and make text of the rest: None is a setting, and no gap."""
    is_numeric = all(isinstance(v, Real) and np.isfinite(float(v)) for v in values)
    is_distinct = is_numeric and len(set(values)) == len(set(map(str, values)))  # 1 is not 1.0
    return values if is_distinct else _told_apart([*map(_text, values)], map(_identity, values))


def _text(value: Any) -> str:
    return " ".join(str(value).split()) or repr(value)


def _overlap(cv: Any, test_size: Any, n_splits: int) -> Overlap:
    """Work out Nadeau and Bengio's factor, and the share of the df that one repeat has.

    The factor is 1 + splits * test rows / training rows.
    """
    if cv is None and test_size is None:
        raise ValueError(
            "The errors depend on how the splits share their rows, which the scores do not show. "
            f"Pass the splitter as cv, or cv={n_splits} if they are one set of folds, or test_size."
        )
    cv = list(cv.split()) if isinstance(cv, ms.PredefinedSplit) else cv
    cv = (list(cv) or cv) if isinstance(cv, Iterator) else cv  # a search has used its own up
    if isinstance(cv, list | tuple):
        cv = [[_positions(part) for part in split] for split in cv]
        expected = len(cv)
    elif isinstance(cv, _FOLDS + _SHUFFLES) or hasattr(cv, "n_repeats"):
        expected = cv.get_n_splits()
    else:  # other splitters may need the data to count
        expected = cv if is_integer(cv) else n_splits
    if expected != n_splits:
        raise ValueError(f"cv has {expected} splits, but each model has {n_splits} scores.")
    folds = n_splits // _count_repeats(cv)
    if test_size is not None:
        if not isinstance(test_size, Real) or not 0 < float(test_size) < 1:
            raise ValueError(
                f"test_size is a share of the rows, between 0 and 1; got {test_size!r}."
            )
        ratio = float(test_size) / (1 - float(test_size))
    elif is_integer(cv) or isinstance(cv, _FOLDS + _LEAVE_ONE) or hasattr(cv, "n_repeats"):
        ratio = 1 / (folds - 1)
    else:
        ratio = _test_over_training(cv)
    share = (folds - 1) / (n_splits - 1) if folds >= _FEWEST_FOLDS else 1.0
    return Overlap(1 + n_splits * ratio, share)


def _positions(rows: Any) -> Array:
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows


def _count_repeats(cv: Any) -> int:
    """Count the sets of folds. Listed ones show it by testing every row equally often."""
    if not isinstance(cv, list):
        return int(getattr(cv, "n_repeats", 1))
    counts = np.unique(np.concatenate([test for _, test in cv]), return_counts=True)[1]
    return int(counts[0]) if not np.ptp(counts) and counts[0] < len(cv) else 1


def _test_over_training(cv: Any) -> float:
    """Return test rows / training rows, of listed splits or of a shuffling splitter."""
    if isinstance(cv, list):
        return sum(len(test) for _, test in cv) / sum(len(train) for train, _ in cv)
    # A size in rows tells the ratio only beside another.
    if not isinstance(cv, _SHUFFLES) or is_integer(cv.test_size) != is_integer(cv.train_size):
        raise ValueError(
            f"The share of rows in a test set cannot be read from {type(cv).__name__}. Pass it as "
            "test_size, such as test_size=0.2."
        )
    default = 0.2 if isinstance(cv, ms.GroupShuffleSplit) else 0.1
    test = cv.test_size or (1 - cv.train_size if cv.train_size else default)
    return float(test / (cv.train_size or 1 - test))
