"""Cross-validation scores as long format, and how much their splits overlap."""

from collections.abc import Hashable, Mapping
from importlib.util import find_spec
from math import prod
from numbers import Real
from typing import Any

import numpy as np
from sklearn import model_selection as ms

from skadditive._arguments import is_integer
from skadditive._data.conditions import Overlap
from skadditive._input.columns import as_array, as_frame, read_columns, to_numbers
from skadditive._results import cell_label, listing, optional_import, quote
from skadditive._typing import Array
from skadditive._warnings import warn

SCORE, SPLIT, MODEL = "score", "split", "model"
_FOLDS = (ms.KFold, ms.StratifiedKFold, ms.GroupKFold, ms.StratifiedGroupKFold)
_LEAVE_ONE = (ms.LeaveOneOut, ms.LeaveOneGroupOut)
_SHUFFLES = (ms.ShuffleSplit, ms.StratifiedShuffleSplit, ms.GroupShuffleSplit)
_FEWEST_FOLDS = 5  # from which repeats add no degrees of freedom

Settings = dict[Hashable, list[Any]]  # by factor, each candidate's level


def read_scores(scores: Any, cv: Any, test_size: Any) -> tuple[Any, list[Hashable], Overlap]:
    """Return a frame with a row for each score, its factors, and the overlap of the splits."""
    if hasattr(scores, "get_params"):
        if not hasattr(scores, "cv_results_"):
            raise ValueError("scores must be a search that has been fitted. Call its fit first.")
        values, settings = _of_search(scores)
        cv = scores.cv if cv is None else cv
    else:
        values, settings = _of_table(scores)
    if min(values.shape) < 2:
        raise ValueError(
            f"Comparing needs two or more models on two or more splits; got {values.shape[0]} on "
            f"{values.shape[1]}. A table has one column for each model, and one row for each split."
        )
    candidates, splits = np.nonzero(np.isfinite(values))  # a fit that failed is a gap
    if len(failed := np.setdiff1d(range(len(values)), candidates)):
        cells = [cell_label({name: v[c] for name, v in settings.items()}) for c in failed]
        warn(
            f"{len(failed)} of {len(values)} candidates have no score on any split, and are left "
            f"out: {listing([f'({cell})' for cell in cells], 3)}. To see why a search's fits "
            "failed, fit it with error_score='raise'."
        )
    columns = {name: [levels[c] for c in candidates] for name, levels in settings.items()}
    columns |= {SPLIT: splits.tolist(), SCORE: values[candidates, splits].tolist()}
    library = "polars" if find_spec("polars") and not find_spec("pandas") else "pandas"
    frame = optional_import(library, "Experiment.from_scores").DataFrame(columns)
    return frame, list(settings), _overlap(cv, test_size, values.shape[1])


def _of_table(scores: Any) -> tuple[Array, Settings]:
    if isinstance(scores, Mapping):
        columns = {name: as_array(values) for name, values in scores.items()}
    elif as_frame(scores) is not None:
        columns = {column.name: column.values for column in read_columns(scores)}
    else:
        raise TypeError(
            "scores must be a data frame or a dict, with the scores of each model under its name, "
            f"or a fitted search; got {type(scores).__name__}."
        )
    if "params" in columns and "mean_test_score" in columns:
        raise ValueError("scores is the cv_results_ of a search. Pass the fitted search itself.")
    if len(shapes := {values.shape for values in columns.values()}) != 1 or len(min(shapes)) != 1:
        raise ValueError(
            f"Each model needs one score for each of the same splits; got shapes {sorted(shapes)}."
        )
    values = [to_numbers(v, f"The scores of {name!r}") for name, v in columns.items()]
    return np.array(values, dtype=float), {MODEL: _labels(list(columns))}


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
    values = np.array([results[f"split{k}_test_{metric}"] for k in range(search.n_splits_)]).T
    candidates = results["params"]
    # A random search may draw one candidate twice, which is no replicate.
    texts = [_setting(c) for c in candidates]
    firsts = np.sort(np.unique(texts, return_index=True)[1])
    values, candidates = values[firsts], [candidates[i] for i in firsts]
    if all(candidate.keys() == candidates[0].keys() for candidate in candidates):
        settings = {name: _labels([c[name] for c in candidates]) for name in candidates[0]}
        settings = {name: levels for name, levels in settings.items() if len(set(levels)) > 1}
        is_grid = prod(len(set(levels)) for levels in settings.values()) == len(candidates)
        if is_grid and not {SCORE, SPLIT} & settings.keys():
            return values, settings
    short = [_setting(c, ".4g") for c in candidates]
    return values, {MODEL: short if len(set(short)) == len(short) else [texts[i] for i in firsts]}


def _setting(candidate: Mapping[str, Any], digits: str = "") -> str:
    def text(value: Any) -> str:
        return format(value, digits) if isinstance(value, float) else _text(value)

    return ", ".join(f"{name}={text(value)}" for name, value in sorted(candidate.items()))


def _labels(values: list[Any]) -> list[Any]:
    """Keep numbers as they are, and make text of the rest: None is a setting, and no gap."""
    is_numeric = all(isinstance(v, Real) and np.isfinite(float(v)) for v in values)
    is_distinct = is_numeric and len(set(values)) == len(set(map(str, values)))  # 1 is not 1.0
    return values if is_distinct else list(map(_text, values))


def _text(value: Any) -> str:
    return " ".join(str(value).split()) or repr(value)


def _overlap(cv: Any, test_size: Any, n_splits: int) -> Overlap:
    """Work out Nadeau and Bengio's factor, and the share of the df that one repeat has."""
    folds, repeats = n_splits, getattr(cv, "n_repeats", 1)
    if is_integer(cv) or isinstance(cv, _FOLDS + _SHUFFLES) or hasattr(cv, "n_repeats"):
        expected = int(cv) if is_integer(cv) else cv.get_n_splits()
        if expected != n_splits:
            raise ValueError(f"cv has {expected} splits, but each model has {n_splits} scores.")
        folds = n_splits // repeats
    if test_size is not None:
        if (
            isinstance(test_size, bool)
            or not isinstance(test_size, Real)
            or not 0 < float(test_size) < 1
        ):
            raise ValueError(
                f"test_size is a share of the rows, between 0 and 1; got {test_size!r}."
            )
        ratio = float(test_size) / (1 - float(test_size))
    elif (
        cv is None
        or is_integer(cv)
        or isinstance(cv, _FOLDS + _LEAVE_ONE)
        or hasattr(cv, "n_repeats")
    ):
        ratio = 1 / (folds - 1)
    elif (ratio := _test_over_training(cv)) is None:
        raise ValueError(
            f"The share of rows in a test set cannot be read from {type(cv).__name__}. Pass it as "
            "test_size, such as test_size=0.2."
        )
    share = (folds - 1) / (n_splits - 1) if folds >= _FEWEST_FOLDS else 1.0
    return Overlap(1 + n_splits * ratio, share)


def _test_over_training(cv: Any) -> Any:
    if isinstance(cv, list | tuple):
        return float(np.mean([len(test) / len(train) for train, test in cv]))
    if not isinstance(cv, _SHUFFLES):
        return None
    test, train = cv.test_size, cv.train_size
    if is_integer(test) or is_integer(train):
        return test / train if is_integer(test) and is_integer(train) else None
    if test is None:
        test = 1 - train if train else 0.2 if isinstance(cv, ms.GroupShuffleSplit) else 0.1
    return test / (train or 1 - test)
