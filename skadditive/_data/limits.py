"""Sizes past which a job is refused before anything is allocated."""

from math import prod

from skadditive._typing import Shape

MAX_FACTORS = 64
MAX_GRID_AXES = 30  # NumPy 1 allows 32 axes, and the kernels add two
MAX_GRID_CELLS = 100_000_000
MAX_TERMS = 70_000
MAX_EQUATIONS = 10_000
MAX_MIXED_EQUATIONS = 3000  # they are solved at every step of a fit
MAX_ESTIMATE_ENTRIES = 200_000_000
MAX_CORE_ENTRIES = 4096
MAX_SPLIT_ROWS = 20
MAX_CLUSTERED_CELLS = 2500
MAX_CONTRASTS = 500_000
FEWEST_SUBJECTS = 20  # from which the errors are taken from the subjects by design


class LimitError(ValueError):
    """The job is past a stated limit of size."""


def grid_obstacle(shape: Shape) -> str | None:
    """Say why a dense table of this shape is too large, if it is."""
    if len(shape) <= MAX_GRID_AXES and prod(shape) <= MAX_GRID_CELLS:
        return None
    return (
        f"a dense table of shape {shape} has {prod(shape):,} cells on {len(shape)} axes, past the "
        f"limit of {MAX_GRID_CELLS:,} cells or {MAX_GRID_AXES} axes"
    )


def check_grid(shape: Shape) -> None:
    """Refuse to build a dense table that is too large."""
    if obstacle := grid_obstacle(shape):
        raise LimitError(
            f"Too large: {obstacle}. Check that no identifier or continuous column is "
            "used as a factor, and keep sparse data in long format under a main-effects model."
        )


def check_factor_count(count: int) -> None:
    """Refuse more factors than any real design has."""
    if count > MAX_FACTORS:
        raise LimitError(
            f"Got {count} factors, past the limit of {MAX_FACTORS}. With y given, every "
            "column of X is a factor. If X is itself the table, leave y out (in a "
            "pipeline, set layout='table')."
        )


def check_equations(count: int, is_mixed: bool = False) -> None:
    """Refuse more equations than can be solved together."""
    if is_mixed and count > MAX_MIXED_EQUATIONS:
        raise LimitError(
            f"Beside the terms of its largest factor, this mixed model has {count:,} effects, past "
            f"the limit of {MAX_MIXED_EQUATIONS:,}. Check that no identifier or continuous column "
            "is used as a factor; else choose a lower order, or analyse a part of the levels."
        )
    if count > MAX_EQUATIONS:
        raise LimitError(
            f"An exact test on this incomplete design needs {count:,} equations, past the "
            f"limit of {MAX_EQUATIONS:,}. Check that no identifier or continuous column "
            "is used as a factor; else choose a lower order, or test a part of the levels."
        )


def check_terms(count: int, rows: int) -> None:
    """Refuse a model that has more terms than there are rows to estimate them."""
    if count > rows:
        raise LimitError(
            f"The model has {count:,} terms, more than its {rows:,} rows can carry. Choose a "
            "lower order, or list the terms that matter."
        )


def check_estimates(count: int, width: int) -> None:
    """Refuse more means than their covariance leaves room for."""
    if count * width > MAX_ESTIMATE_ENTRIES:
        raise LimitError(
            f"The errors of {count:,} means need {count * width:,} numbers, past the limit of "
            f"{MAX_ESTIMATE_ENTRIES:,}. Ask for fewer factors at once, or use `by`, which lists "
            "only the combinations that occur."
        )
