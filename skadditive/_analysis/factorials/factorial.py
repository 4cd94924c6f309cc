"""Effects of unreplicated two-level designs, with Lenth's tests."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skadditive._arguments import check_alpha, check_count
from skadditive._design.aliases import alias_structure
from skadditive._design.design import Observations
from skadditive._design.reader import read
from skadditive._design.suspicions import is_coarse, warn_of_coarseness
from skadditive._inference.blocks import Runner, block_slices
from skadditive._inference.method import simulated_pvalues
from skadditive._kernels.centring import magnitude, sorted_medians, standardise
from skadditive._results import Row, Tabular, format_value, term_label
from skadditive._typing import Array, Seed, Term
from skadditive._warnings import UntestableWarning, warn

# Null effects are exchangeable, so up to this many of each draw are pooled.
_POOLED_EFFECTS = 16


@dataclass(frozen=True, eq=False)
class FactorialResult(Tabular):
    """The result of `factorial_effects`.

    Each alias group is keyed by its shortest term.

    Attributes
    ----------
    effects : dict
        The mean response where the term's sign is plus, less that where it is minus.
    pvalues, simultaneous_pvalues : dict
        Lenth's tests of each effect alone, and adjusted for all of them.
    aliases : dict
        The other terms that each effect stands for, up to sign.
    pseudo_standard_error : float
    critical_value, simultaneous_critical_value : float
        At `alpha`, in pseudo standard errors.
    alpha : float
    confounded : tuple of tuples
        Terms that cannot be told from blocks. They are neither estimated nor tested.
    levels : dict
        Each factor's (low, high) level.
    """

    effects: dict[Term, float]
    pvalues: dict[Term, float]
    simultaneous_pvalues: dict[Term, float]
    aliases: dict[Term, tuple[Term, ...]]
    pseudo_standard_error: float
    critical_value: float
    simultaneous_critical_value: float
    alpha: float
    confounded: tuple[Term, ...]
    levels: dict[Hashable, tuple[Any, Any]]

    @property
    def margin_of_error(self) -> float:
        """The size past which one effect is significant."""
        return self.critical_value * self.pseudo_standard_error

    @property
    def simultaneous_margin_of_error(self) -> float:
        """The size past which an effect is significant among all of them."""
        return self.simultaneous_critical_value * self.pseudo_standard_error

    def _heading(self) -> str:
        heading = (
            f"Factorial effects: pseudo standard error {format_value(self.pseudo_standard_error)}"
        )
        blocked = ", ".join(map(term_label, self.confounded))
        return heading + (f"; confounded with blocks: {blocked}" if blocked else "")

    def _rows(self) -> Sequence[Row]:
        return [
            {
                "term": term_label(term),
                "effect": effect,
                "pvalue": self.pvalues[term],
                "simultaneous_pvalue": self.simultaneous_pvalues[term],
                "shortest_aliases": ", ".join(map(term_label, self.aliases[term][:3])),
            }
            for term, effect in self.effects.items()
        ]


def factorial_effects(
    X: Any,
    y: Any = None,
    *,
    blocks: Any = None,
    alpha: float = 0.05,
    n_resamples: int = 19_999,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> FactorialResult:
    """Estimate and test every effect of a two-level design without replication.

    Lenth's method takes the error from the smaller effects, so it assumes that most are
    null. Full, blocked and regular fractional designs give all their effects. Other
    orthogonal designs, such as Plackett and Burman's, give the main effects.

    Parameters
    ----------
    X, y
        A table, or records and their response, as in `nonadditivity_test`. A factor's
        second level is its high one, except in pairs such as "low" and "high", "-" and "+".
    blocks : str or int, or a list of them, optional
        The factors that are blocks. They may have any number of levels.
    alpha : float, default=0.05
        The level of the margins of error.
    n_resamples, n_jobs, random_state, verbose
        As in `nonadditivity_test`.

    Returns
    -------
    FactorialResult

    Examples
    --------
    >>> from skadditive import factorial_effects
    >>> result = factorial_effects([[[3.1, 2.8], [3.3, 2.9]], [[7.2, 6.7], [6.8, 7.3]]])
    >>> [term for term, pvalue in result.pvalues.items() if pvalue < 0.05]
    [(0,)]
    """
    alpha, n_resamples = check_alpha(alpha), check_count("n_resamples", n_resamples)
    runner = Runner.create(random_state, n_jobs, verbose)
    data = read(X, y)
    if data.n_averaged_cells:
        warn(
            "Repeated runs were averaged, and Lenth's method ignores their spread. If they are "
            "independent, anova with replicates='independent' and a full order tests far better."
        )
    named = blocks if isinstance(blocks, list | tuple) else [blocks] * (blocks is not None)
    return lenth_tests(
        data, [data.design.axis_of(block) for block in named], alpha, runner, n_resamples
    )


def lenth_tests(
    data: Observations, block_axes: Sequence[int], alpha: float, runner: Runner, n_resamples: int
) -> FactorialResult:
    """Test the effects of data that have been read already."""
    design = data.design
    structure = alias_structure(design, block_axes)
    values, unit, _ = standardise(data.values)
    effects = structure.effects(values[0])
    count = len(effects)
    if count < 3:
        raise ValueError(f"Lenth's method needs three or more effects; this design has {count}.")

    error = float(_pseudo_standard_errors(np.abs(effects)[None])[0])
    draws = runner.run(partial(_draw_ratios, count), block_slices(n_resamples, count), "null draws")
    ratios = np.full(count, np.nan)
    if error > 4 * data.resolution * magnitude(data.y) / unit[0, 0]:
        ratios = np.abs(effects) / error
        if is_coarse(data.y, error * unit[0, 0] * np.sqrt(design.size) / 2):
            warn_of_coarseness()
    else:
        warn(
            "The effects cannot be tested: most are exactly zero, so they give no measure of "
            "error. Pass the response with all its digits.",
            UntestableWarning,
        )
    names = [design.name(group[0]) for group in structure.groups]
    individual, largest = draws[:, :-1].ravel(), draws[:, -1]
    return FactorialResult(
        dict(zip(names, (effects * unit[0, 0]).tolist(), strict=True)),
        dict(zip(names, simulated_pvalues(ratios, individual).tolist(), strict=True)),
        dict(zip(names, simulated_pvalues(ratios, largest).tolist(), strict=True)),
        {n: tuple(map(design.name, g[1:])) for n, g in zip(names, structure.groups, strict=True)},
        error * float(unit[0, 0]),
        float(np.quantile(individual, 1 - alpha)),
        float(np.quantile(largest, 1 - alpha)),
        alpha,
        tuple(map(design.name, structure.confounded)),
        structure.levels,
    )


def _pseudo_standard_errors(sizes: Array) -> Array:
    ordered = np.sort(sizes, axis=1)
    first = 1.5 * sorted_medians(ordered)
    return 1.5 * sorted_medians(
        ordered, np.maximum((ordered < 2.5 * first[:, None]).sum(axis=1), 1)
    )


def _draw_ratios(count: int, size: int, runner: Runner) -> Array:
    """Draw null effects over their pseudo standard error: some of them, and the largest."""
    sizes = np.abs(runner.rng().standard_normal((size, count)))
    kept = np.column_stack([sizes[:, :_POOLED_EFFECTS], sizes.max(axis=1)])
    return kept / _pseudo_standard_errors(sizes)[:, None]
