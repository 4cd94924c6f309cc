"""A method, a model and a kind of noise, put together to give p-values.

Such a factor cannot show which of its levels is the noisier, so any covariate that is built from
its effects may be no more than that. The highest interaction is that of the differences, where the
two levels' errors have become one.

A p-value comes from the first of these that holds: the method's closed form; draws that many tables
share, where their null is the same; or draws from the table's own fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity import binding
from skadditive._additivity.batch import Batch
from skadditive._additivity.binding import (
    ROUNDING_ERROR,
    is_rounding_error,
    warn_of_undefined_draws,
)
from skadditive._additivity.method import Method, NotApplicableError, Omnibus, Options, evaluate
from skadditive._additivity.noise import Noise, Permuted, Rounded, coarse_steps, is_default_battery
from skadditive._additivity.registry import is_table_of_single_values
from skadditive._additivity.suspects import lacks_main_effects
from skadditive._arguments import check_choice, check_count, draws_for
from skadditive._arrays.least_squares import group_rows
from skadditive._data.design import Conditions, Observations, arrange
from skadditive._data.limits import check_grid
from skadditive._linear.additive.model import AdditiveModel, build_model
from skadditive._resampling.pvalues import Stopping
from skadditive._resampling.runner import Runner, block_size, block_slices, slices
from skadditive._typing import Array

_NULLS = ("auto", "analytic", "monte_carlo", "permutation")
_TABLES_PER_TASK = 8
# Among many tables, only a p-value below this is worth a rounded null of its own.
_WORTH_ROUNDING = 0.2
AMONG_MANY = Stopping(alpha=0, enough=25)
# Where the closed form fails, p is known to exceed 0.2, and deserves only so much work.
_FALLBACK_NUMBERS, _FALLBACK_DRAWS = 8_000_000, 99
_WORTH_A_SECOND = 0.2  # a larger p-value gets no second kind of draws
_DONORS = 20  # the tables whose fits a pooled null is drawn from
_FEWEST_POOLED = 999  # draws; the chance in fewer would move all tables' p-values together

# Where the caller fixes no count, a test draws about so many numbers, in so few to so many tables:
# in any case; for a p-value that is clearly small; and for one that stays close to alpha.
_PLAIN = (4_000_000, 0, 9999), (20_000_000, 199, 999), (100_000_000, 199, 9999)
_REFITTED = (10_000, 0, 199), (2_400_000, 199, 999), (6_000_000, 199, 4999)

# Makes responses (tables, observations) from what a block has loaded.
Loader = Callable[[Any, Runner], Array]


def draw_null(observed: Batch, method: Method, noise: Noise, count: int, runner: Runner) -> Array:
    """Draw `count` tables like the observed one but additive, and score them."""
    numbers = noise.numbers_per_draw(observed.model, method)
    check_grid((numbers,))
    if noise.is_pivotal(method):
        observed = Batch.blank(observed.model)  # nothing large need travel to the workers
    work = partial(_score_block, observed, method, noise)
    return runner.run(work, block_slices(count, numbers, growth=2), "null draws")


def _score_block(observed: Batch, method: Method, noise: Noise, size: int, runner: Runner) -> Array:
    if method.draw_directly and noise.draws_contrasts(observed.model):
        shape = observed.model.design.shape
        return method.draw_directly(shape, size, runner.rng(), **method.options)
    return evaluate(method.score, noise.draw(observed, method, size, runner.rng()))


class Differences(NamedTuple):
    model: AdditiveModel  # of the differences
    pairs: Array  # (2, differences): the observations that are subtracted


def differences_of(model: AdditiveModel) -> Differences | None:
    """Take out the first factor of two levels, if a table of two or more factors is left."""
    design = model.design
    if design.ndim < 3 or 2 not in design.shape or not is_table_of_single_values(model):
        return None
    axis = design.shape.index(2)
    rest = [a for a in range(design.ndim) if a != axis]
    cells = group_rows(design.codes[rest])
    pairs = np.full((2, cells.size), -1)
    pairs[design.codes[axis], cells.codes] = np.arange(design.size)
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    if not pairs.size:
        return None
    weights = design.conditions.weights
    conditions = Conditions(weights=None if weights is None else 1 / (1 / weights[pairs]).sum(0))
    # The pairs are in the order of their cells already, so arranging moves none.
    smaller = arrange(
        design.codes[rest][:, pairs[0]],
        np.zeros((1, pairs.shape[1])),
        design.name(tuple(rest)),
        [design.levels[a] for a in rest],
        conditions,
        average=False,
    ).design
    reduced = build_model(smaller, max(smaller.ndim - 1, 1))
    return Differences(reduced, pairs) if smaller.ndim > 1 and reduced.df > 1 else None


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    null: str
    null_distribution: Array | None
    details: dict[str, Any]
    obstacle: str | None = None  # why there is no p-value, where only the procedure can tell


class Compared(NamedTuple):
    """Some tables against one kind of draws."""

    statistics: Array
    pvalues: Array
    draws: Array

    def or_larger(self, other: "Compared") -> "Compared":
        """Give each table its larger p-value, and keep the draws behind the smallest of those."""
        is_larger = other.pvalues > self.pvalues
        pvalues = np.where(is_larger, other.pvalues, self.pvalues)
        statistics = np.where(is_larger, other.statistics, self.statistics)
        return Compared(statistics, pvalues, (other if is_larger[pvalues.argmin()] else self).draws)


def check_settings(method: Any, null: str, n_resamples: int | None) -> None:
    """Check the arguments that do not depend on the data."""
    binding.check_name(method)
    check_choice("null", null, _NULLS)
    if n_resamples is not None:
        check_count("n_resamples", n_resamples)


@dataclass(frozen=True)
class Procedure:
    model: AdditiveModel
    method: Method
    noise: Noise
    null: str = "auto"
    n_resamples: int = 9999
    stopping: Stopping | None = None
    pairs: tuple[Array, ...] = ()  # the observations to subtract, where `model` is of differences

    @classmethod
    def create(
        cls,
        model: AdditiveModel,
        method: Any,
        method_params: Options | None = None,
        *,
        noise: Noise | None = None,
        null: str = "auto",
        n_resamples: int | None = None,
        stopping: Stopping | None = None,
        within: Any = None,
        alpha: float = 0.05,
        shares_null: bool = False,
    ) -> "Procedure":
        """Check that the method, the null and the noise fit the design and each other.

        Without `n_resamples`, the draws stop once the decision at `alpha` is clear. The default
        method `shares_null` by keeping to members whose null serves every response.
        """
        check_settings(method, null, n_resamples)
        noise = noise or Noise()
        if null == "analytic" and not noise.is_normal:
            raise ValueError(
                f"{noise.own_weights or 'robust=True'} has no analytic null. Leave null='auto'."
            )
        if null == "permutation" and not noise.has_plain_residuals:
            raise ValueError(
                f"Under {noise.own_weights}, residuals are not exchangeable. Leave null='auto'."
            )
        pairs: tuple[Array, ...] = ()
        is_battery = is_default_battery(method, method_params)
        if is_battery and method == "auto" and null == "analytic":
            method = binding.with_closed_form(model)
        elif is_battery and noise.protects and noise.has_plain_residuals:
            if within is not None and model.design.shape[model.design.axis_of(within)] == 2:
                within = None  # the differences have one spread
            while differences := differences_of(model):
                model, pairs = differences.model, (*pairs, differences.pairs)
            if binding.applies("kendall", model):
                method, noise, null, within = "kendall", Noise(), "auto", None
        if shares_null and is_battery and method == "auto":
            if binding.applies("pure_error", model):
                method = "pure_error"
            else:
                method_params = binding.free_term_battery(model, noise)
        bound = binding.bind(method, model, method_params, noise)
        if null == "analytic" and not bound.has_tail_on(model):
            raise NotApplicableError(
                f"Method {bound.name!r} has no analytic null on this design. Leave "
                "null='auto', or choose 'monte_carlo' or 'permutation'."
            )
        if null == "permutation":
            axis = None if within is None else model.design.axis_of(within)
            noise = Permuted(noise.resists_outliers, noise.equalises, within=axis)
        elif within is not None:
            raise ValueError("within says where residuals are shuffled. Set null='permutation'.")
        if n_resamples is None:
            n_resamples, usual = _usual_draws(model, noise, alpha)
            stopping = stopping or usual
        return cls(model, bound, noise, null, n_resamples, stopping, pairs)

    @property
    def tries_tail(self) -> bool:
        if self.method.is_distribution_free:
            return True
        if self.null != "auto":
            return self.null == "analytic"
        is_exact = self.method.has_tail_on(self.model) and not self.method.tail_is_bound
        return is_exact and self.noise.is_normal

    def observe(self, data: Observations) -> tuple["Procedure", Batch]:
        """Prepare one response; return with it the procedure that suits its digits and effects."""
        values, observed = self._observe(data.values, data.resolution)
        procedure = self._on_grid(self._steps(values, observed)[0])
        if isinstance(self.method, Omnibus) and self.noise.protects:
            # In a table of residuals, the effects that a robust fit finds only mirror the errors.
            tested = replace(data, design=self.model.design, values=values)
            if lacks_main_effects(tested, self.model):
                procedure = replace(procedure, method=self.method.without_effects())
        return procedure, observed

    def test_one(self, observed: Batch, runner: Runner, describe: bool = True) -> Outcome:
        """Score a prepared batch of one, draw its null if need be, and compare the two."""
        method = self.method
        scores, pvalues = self._unpack(self._measure(observed))
        null = "analytic" if self.tries_tail else self.noise.null_name
        by_part, obstacle = scores.reshape(-1), None
        for j, part in enumerate(method.parts):
            if (
                part.is_own
                and not np.isnan(by_part[j])
                and is_rounding_error(part, self.noise, observed, by_part[j])
            ):
                by_part[j], obstacle = np.nan, ROUNDING_ERROR
        if np.isnan(scores := by_part.reshape(scores.shape)).all():
            return Outcome(np.nan, np.nan, null, None, {}, obstacle=obstacle)

        statistics, draws, distribution = method.statistic(scores), None, None
        if np.isnan(pvalues[0]):  # there is no closed form, or it does not hold here
            null = self.noise.null_name
            statistics, pvalues, draws = self._simulate([observed], scores, runner)
        if not describe:
            return Outcome(float(statistics[0]), float(pvalues[0]), null, None, {})
        if draws is not None:
            warn_of_undefined_draws(method, draws)
            distribution = method.null_statistics(draws, scores)
            draws = draws[method.defined(draws)]
        with np.errstate(divide="ignore", invalid="ignore"):
            details = method.details(observed, scores, draws)
        return Outcome(float(statistics[0]), float(pvalues[0]), null, distribution, details)

    def decide(self, data: Observations, runner: Runner) -> Outcome:
        """Test one response, without describing it."""
        procedure, observed = self.observe(data)
        return procedure.test_one(observed, runner, describe=False)

    def test_many(
        self,
        source: Loader,
        count: int,
        resolution: float,
        runner: Runner,
        load: Callable[[slice], Any],
        are_alike: bool = False,
    ) -> Array:
        """Return (statistic, p-value) for `count` tables, which `source` makes by block.

        Tables that `are_alike`, as those simulated from one truth are, pool their nulls.
        """
        needs_donors = not (self.tries_tail or self.noise.is_pivotal(self.method))
        is_pooled = are_alike and self.n_resamples >= _FEWEST_POOLED
        if needs_donors and not is_pooled:
            work = partial(self._test_each, source, resolution)
            return runner.run(work, slices(count, _TABLES_PER_TASK), "tables", load)
        blocks = block_slices(count, self.method.numbers_per_table(self.model))
        work = partial(self._measure_block, source, resolution)
        scores, pvalues = self._unpack(runner.branch(0).run(work, blocks, "tables", load))
        is_scored = ~np.isnan(scores.reshape(count, -1)).all(axis=1)
        statistics = pvalues.copy() if self.method.is_battery else self.method.statistic(scores)
        if (pending := np.isnan(pvalues) & is_scored).any():
            donors = [Batch.blank(self.model)]
            if needs_donors:
                values = source(load(slice(0, _DONORS)), runner.branch(2))
                some = self._observe(values, resolution)[1]
                donors = [some.take(slice(i, i + 1)) for i in range(len(some))]
            found = self._simulate(donors, scores[pending], runner.branch(1))
            statistics[pending], pvalues[pending] = found.statistics, found.pvalues
        return np.column_stack([statistics, pvalues])

    def _simulate(self, donors: list[Batch], scores: Array, runner: Runner) -> Compared:
        """Draw in stages from the donors' fits, until the smallest p-value is settled."""
        method, noises = self.method, self.noise.calibrations(self.model)
        draws = [np.empty((0, *scores.shape[1:])) for _ in noises]
        for stage, total in enumerate(self._stages()):
            by_kind = []
            for kind, noise in enumerate(noises):
                seeds = runner.branch(100 * kind + stage) if stage or kind else runner
                more = _draw_from(donors, method, noise, total - len(draws[kind]), seeds)
                draws[kind] = np.concatenate([draws[kind], more])
                defined = draws[kind][method.defined(draws[kind])]
                by_kind.append(Compared(*method.compare(scores, defined), draws[kind]))
                if by_kind[-1].pvalues.min() > _WORTH_A_SECOND:
                    break
            found = reduce(Compared.or_larger, by_kind)
            first = found.pvalues.argmin()
            if self.stopping and self.stopping.is_settled(
                found.pvalues[first], scores[first], found.draws
            ):
                break
        return found

    def _stages(self) -> list[int]:
        count, numbers = self.n_resamples, self.noise.numbers_per_draw(self.model, self.method)
        if self.tries_tail:
            count = min(count, max(_FALLBACK_NUMBERS // numbers, _FALLBACK_DRAWS))
        return self.stopping.stages(count) if self.stopping else [count]

    def _observe(self, values: Array, resolution: float) -> tuple[Array, Batch]:
        """Return the values that are tested, and their prepared batch."""
        for first, second in self.pairs:
            differences = values[:, first] - values[:, second]
            # The differences keep the rounding error of the values.
            resolution *= 2 * np.abs(values).max() / (np.abs(differences).max() or np.inf)
            values = differences
        return values, self.noise.observe(self.model, values, resolution)

    def _measure(self, batch: Batch) -> Array:
        """Return each table's score, or scores, and last its closed-form p-value."""
        if self.tries_tail:
            return evaluate(lambda part: np.column_stack(self.method.analytic(part)), batch)
        return np.column_stack([evaluate(self.method.score, batch), np.full(len(batch), np.nan)])

    def _unpack(self, measured: Array) -> tuple[Array, Array]:
        return measured[:, :-1] if self.method.is_battery else measured[:, 0], measured[:, -1]

    def _steps(self, values: Array, observed: Batch, among: Array | bool = True) -> Array:
        """Return each response's coarse grid; zero if the null is another, or has one."""
        if self.null == "analytic" or self.method.is_distribution_free or self.noise.has_own_draws:
            return np.zeros(len(values))
        return coarse_steps(values, observed, self.method, among)

    def _on_grid(self, step: float) -> "Procedure":
        rounded = Rounded(self.noise.resists_outliers, self.noise.equalises, step=step)
        return replace(self, noise=rounded) if step else self

    def _test_alone(self, observed: Batch, index: int, step: float, runner: Runner) -> Outcome:
        procedure = replace(self._on_grid(step), stopping=AMONG_MANY)
        one = observed.take(slice(index, index + 1))
        return procedure.test_one(one, runner.branch(index), describe=False)

    def _test_each(self, source: Loader, resolution: float, loaded: Any, runner: Runner) -> Array:
        values, observed = self._observe(source(loaded, runner), resolution)
        steps = enumerate(self._steps(values, observed))
        return np.array([self._test_alone(observed, i, step, runner)[:2] for i, step in steps])

    def _measure_block(
        self, source: Loader, resolution: float, loaded: Any, runner: Runner
    ) -> Array:
        """Measure tables that share a null, but for the coarse ones, which need their own."""
        values, observed = self._observe(source(loaded, runner), resolution)
        measured = self._measure(observed)
        is_scored = np.asarray(~np.isnan(measured[:, :-1]).all(axis=1))
        is_suspect = measured[:, -1] <= _WORTH_ROUNDING if self.tries_tail else is_scored
        steps = self._steps(values, observed, is_suspect)
        for index in np.flatnonzero(steps).tolist():
            measured[index, -1] = self._test_alone(observed, index, steps[index], runner).pvalue
        return measured


def _usual_draws(model: AdditiveModel, noise: Noise, alpha: float) -> tuple[int, Stopping]:
    """Return the most draws that a test makes unasked, and when it stops before that."""
    always, if_small, if_close = (
        int(np.clip(_round_count(numbers // model.design.size), fewest, most))
        for numbers, fewest, most in (_REFITTED if noise.refits else _PLAIN)
    )
    return draws_for(alpha, if_close), Stopping(alpha, always, if_small)


def _round_count(count: int) -> int:
    """Round down to a number of draws whose p-values have few digits."""
    return max((n for n in (99, 199, 499, 999, 1999, 4999, 9999) if n <= count), default=0)


def _draw_from(
    donors: list[Batch], method: Method, noise: Noise, count: int, runner: Runner
) -> Array:
    if len(donors) == 1:
        return draw_null(donors[0], method, noise, count, runner)
    shares = slices(count, -(-count // len(donors)))
    return np.concatenate(
        [
            draw_null(donor, method, noise, block_size(share), runner.branch(number).silent())
            for number, (donor, share) in enumerate(zip(donors, shares, strict=False))
        ]
    )
