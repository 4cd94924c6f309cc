"""The power of a test, by simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from skadditive._additivity.hypothesis import MethodLike, no_residual_df
from skadditive._additivity.noise import noise_for_method
from skadditive._additivity.procedure import Procedure
from skadditive._arguments import check_alpha, check_count, check_number, check_reachable
from skadditive._findings import Finding, UntestableWarning, warn, warn_ignored
from skadditive._input.tables import observe_table, read_table
from skadditive._linear.additive.model import build_model
from skadditive._resampling.runner import Runner, block_size
from skadditive._results import Row, Tabular
from skadditive._typing import Array, Order, Seed, Shape, Terms

Sampler = Callable[[np.random.Generator, Shape], Array]


@dataclass(frozen=True, eq=False)
class PowerResult(Tabular):
    """The share of simulated tables in which a test rejects.

    `simulate_power` returns it.

    Attributes
    ----------
    power : float
        The share of tables with a p-value of at most `alpha`.
    standard_error : float
        Binomial; it leaves out the smaller error of a shared simulated null.
    method : str
        The method used.
    alpha : float
        The significance level.
    pvalues : ndarray of shape (n_simulations,)
        Each table's p-value.

    See Also
    --------
    simulate_power : Makes this result.

    Examples
    --------
    >>> from skadditive import datasets, simulate_power
    >>> table = datasets.load_sorghum().labelled_table
    >>> simulate_power(table, "tukey", n_simulations=50).pvalues.shape
    (50,)
    """

    power: float
    standard_error: float
    method: str
    alpha: float
    pvalues: Array = field(repr=False)
    _notes: Sequence[str] = field(default=(), repr=False)

    def _heading(self) -> str:
        return f"Power at alpha = {self.alpha:g}, from {len(self.pvalues)} simulated tables"

    def _rows(self) -> Sequence[Row]:
        return [{"method": self.method, "power": self.power, "standard_error": self.standard_error}]


def simulate_power(
    means: Any,
    method: MethodLike = "auto",
    *,
    sigma: float = 1.0,
    alpha: float = 0.05,
    noise: Any = "normal",
    noise_df: float = 3.0,
    n_simulations: int = 2000,
    null: str = "auto",
    order: Order = "auto",
    terms: Terms = None,
    robust: bool | str = "auto",
    equal_var: bool | str = "auto",
    method_params: Mapping[str, Any] | None = None,
    n_resamples: int = 9999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> PowerResult:
    """Estimate how often a test rejects, for given true cell means.

    With additive means, this is the test's false-alarm rate.

    Parameters
    ----------
    means : table
        The true means. NaN marks a cell that will not be observed.
    method : str or callable, default="auto"
        The name of a test, as `nonadditivity_test` lists them, or a function from residual
        tables ``(n, *shape)`` to ``n`` numbers, large when extreme. ``"auto"`` is the default
        test, which allows for outliers and unequal variances.
    sigma : float, default=1.0
        Multiplies the noise.
    alpha : float, default=0.05
        The significance level.
    noise : {"normal", "t"}, callable or frozen SciPy distribution, default="normal"
        The named kinds have variance one. A callable is called as ``noise(rng, shape)`` with a
        NumPy Generator and the shape ``(n_tables, *means.shape)``.
    noise_df : float, default=3.0
        The degrees of freedom of t noise, more than 2.
    n_simulations : int, default=2000
        The number of tables.
    null : {"auto", "analytic", "monte_carlo", "permutation"}, default="auto"
        Where the p-value comes from. ``"auto"`` takes the closed form where it is valid, and
        else Monte Carlo, with draws that are rounded if the data are coarse.
    order : int or "auto", default="auto"
        The highest interaction order in the additive model. ``"auto"`` is one less than the
        number of factors if the cells present estimate nearly all of that model, with two residual
        degrees of freedom to spare; otherwise 1.
    terms : list of tuples, optional
        The model's terms instead of `order`, such as ``[("block",), ("a", "b")]``. A term
        implies its lower terms.
    robust : bool or "auto", default="auto"
        Whether there may be outliers. If so, the residuals of a Huber fit are winsorised
        (pulled in to a limit) first, so interaction confined to one cell is ignored.
        ``"auto"`` is True for the default test, and False for one that is asked for by name.
    equal_var : bool or "auto", default="auto"
        Whether all errors have one variance. If False, each level of each factor may have its
        own (heteroscedasticity), which is estimated and divided out.
        ``"auto"`` is False for the default test, and True for one that is asked for by name.
    method_params : dict, optional
        The method's own options, such as ``{"axis": 1}``.
    n_resamples : int, default=9999
        The number of null draws, where any are needed. From 999 up all tables share them, which
        is far quicker than a null for each.
    n_jobs : int, optional
        The number of joblib workers. It never changes the result.
    random_state : int, RandomState or Generator, default=None
        Seeds the random draws.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    PowerResult
        The share of tables rejected, with its standard error.

    See Also
    --------
    nonadditivity_test : Tests a table, and lists the methods.
    skadditive.plot.PowerCurveDisplay : Power as an interaction grows.

    Notes
    -----
    Each table is ``means + sigma * noise``, and power is the share with ``p <= alpha``. Its
    standard error is ``sqrt(power * (1 - power) / n_simulations)``. For 5 x 5 x 5 tables this
    reproduces the likelihood ratio's power in [1]_.

    References
    ----------
    .. [1] Marasinghe, M. G. and Boik, R. J. (1993). "A three-degree of freedom test of
       additivity in three-way classifications". Computational Statistics and Data Analysis
       16(1), 47-61.

    Examples
    --------
    >>> import numpy as np
    >>> from skadditive import simulate_power
    >>> a, b = np.linspace(-2, 2, 6), np.linspace(-2, 2, 5)
    >>> means = a[:, None] + b + 0.5 * np.outer(a, b)
    >>> simulate_power(means, "tukey", random_state=0).power > 0.9
    True
    """
    alpha = check_alpha(alpha)
    n_simulations = check_count("n_simulations", n_simulations)
    runner = Runner.create(random_state, n_jobs, verbose)
    labelled = read_table(means)
    model = build_model(observe_table(labelled).design, order, terms)
    if obstacle := no_residual_df(model):
        raise ValueError(f"No table of this design can be tested: {obstacle}.")
    procedure = Procedure.create(
        model,
        method,
        method_params,
        noise=noise_for_method(method, method_params, null, robust, equal_var),
        null=null,
        n_resamples=n_resamples,
    )
    if not procedure.tries_tail:
        check_reachable(alpha, n_resamples)
    sigma = check_number("sigma", sigma)
    source = partial(_simulate, labelled.values, sigma, _noise_source(noise, noise_df))
    pvalues = procedure.test_many(
        source, n_simulations, float(np.finfo(float).eps), runner, block_size, are_alike=True
    )[:, 1]
    if untested := int(np.isnan(pvalues).sum()):
        warn(
            Finding("simulations untestable", count=untested, total=n_simulations),
            UntestableWarning,
        )
    power = float(np.mean(pvalues <= alpha))
    error = float(np.sqrt(power * (1 - power) / n_simulations))
    return PowerResult(power, error, procedure.method.name, alpha, pvalues)


def _simulate(means: Array, sigma: float, noise: Sampler, size: int, runner: Runner) -> Array:
    shape = (size, *means.shape)
    errors = np.asarray(noise(runner.rng(), shape), dtype=float)
    if errors.shape != shape or not np.isfinite(errors).all():
        raise ValueError(
            f"noise must return finite numbers in the shape it is given, {shape}; got "
            f"shape {errors.shape}."
        )
    return (means + sigma * errors).reshape(size, -1).compress(~np.isnan(means).ravel(), axis=1)


def _noise_source(noise: Any, df: float) -> Sampler:
    if df != 3 and noise != "t":
        warn_ignored(["noise_df"], "the noise is not 't'")
    if hasattr(noise, "rvs"):
        return lambda rng, shape: noise.rvs(size=shape, random_state=rng)
    if callable(noise):
        return noise
    if noise == "normal":
        return lambda rng, shape: rng.standard_normal(shape)
    if noise != "t":
        raise ValueError(
            "noise must be 'normal', 't', a function noise(rng, shape) or a frozen SciPy "
            f"distribution; got {noise!r}."
        )
    if check_number("noise_df", df) <= 2:
        raise ValueError(f"noise_df must exceed 2, or the noise has no variance; got {df!r}.")
    return lambda rng, shape: rng.standard_t(df, shape) * np.sqrt(1 - 2 / df)
