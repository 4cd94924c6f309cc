"""A method, a model and a null, put together to give p-values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skadditive._arguments import check_choice, check_count, check_flag
from skadditive._design.limits import check_grid
from skadditive._design.model import AdditiveModel
from skadditive._inference import binding
from skadditive._inference.batch import Batch
from skadditive._inference.blocks import Runner, block_slices, slices
from skadditive._inference.method import Method, NotApplicableError, Options, Reads, evaluate
from skadditive._inference.nulls import NullSampler
from skadditive._typing import Array

_NULLS = ("auto", "analytic", "monte_carlo", "permutation")
# With a null per response: (draws, a p-value large enough to stop at). Stopping only
# on large p-values cannot raise the chance of a small one.
_EARLY_STOPS = ((99, 0.25), (999, 0.025))
_TABLES_PER_TASK = 8
# Where the closed form fails, p is known to exceed 0.2, and deserves only so much work.
_FALLBACK_NUMBERS = 8_000_000

Source = Callable[[Any, Runner], Batch]


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    null: str
    null_distribution: Array | None
    details: dict[str, Any]


def check_settings(method: Any, null: str, robust: bool, n_resamples: int) -> None:
    """Check the arguments that do not depend on the data."""
    binding.check_name(method)
    check_choice("null", null, _NULLS)
    check_count("n_resamples", n_resamples)
    if check_flag("robust", robust) and null == "analytic":
        raise ValueError("robust=True has no analytic null. Leave null='auto'.")


@dataclass(frozen=True)
class Procedure:
    model: AdditiveModel
    method: Method
    null: str = "auto"
    robust: bool = False
    n_resamples: int = 9999

    @classmethod
    def create(
        cls,
        model: AdditiveModel,
        method: Any,
        method_params: Options | None = None,
        null: str = "auto",
        robust: bool = False,
        n_resamples: int = 9999,
    ) -> "Procedure":
        check_settings(method, null, robust, n_resamples)
        bound = binding.bind(method, model, method_params)
        if null == "analytic" and not (bound.has_tail and cls._tail_fits(model, bound)):
            raise NotApplicableError(
                f"Method {bound.name!r} has no analytic null on this design. Leave "
                "null='auto', or choose 'monte_carlo' or 'permutation'."
            )
        return cls(model, bound, null, robust, n_resamples)

    @staticmethod
    def _tail_fits(model: AdditiveModel, method: Method) -> bool:
        return model.is_complete_top_order or method.reads == Reads.EFFECTS

    @property
    def tries_tail(self) -> bool:
        method = self.method
        if self.null != "auto":
            return self.null == "analytic"
        is_exact = method.has_tail and not method.tail_is_bound
        return is_exact and self._tail_fits(self.model, method) and not self.robust

    @property
    def planned_null(self) -> str:
        return "analytic" if self.tries_tail else self._simulation

    @property
    def _simulation(self) -> str:
        return "permutation" if self.null == "permutation" else "monte_carlo"

    def typical_table(self) -> Batch:
        """Return a stand-in table, for a null that depends on the design alone."""
        if self.method.reads <= Reads.RESIDUALS:  # such draws never look at it
            zero = np.zeros((1, 1))
            return Batch(self.model, np.empty((1, 0)), zero, zero + 1, zero, zero)
        check_grid((self.model.design.size,))
        noise = np.random.default_rng(0).standard_normal((1, self.model.design.size))
        return Batch.observe(self.model, noise, 0.0)

    def draw(self, table: Batch, runner: Runner, n_resamples: int | None = None) -> Array:
        """Draw null scores for a batch of one."""
        permute = self.null == "permutation"
        if self.method.reads <= Reads.RESIDUALS and not permute:
            table = self.typical_table()  # nothing large need travel to the workers
        sampler = NullSampler(table, self.method, permute, self.robust)
        count = n_resamples or self.n_resamples
        if self.tries_tail and n_resamples is None:
            count = min(
                count, max(_FALLBACK_NUMBERS // sampler.numbers_per_draw, _EARLY_STOPS[0][0])
            )
        return sampler.draw(count, runner)

    def test_one(self, table: Batch, runner: Runner) -> Outcome:
        """Test a batch of one, and describe it."""
        seen = table.robust() if self.robust else table
        scores, pvalues = self._unpack(self._measure(seen))
        if np.isnan(scores).all():
            return Outcome(np.nan, np.nan, self.planned_null, None, {})
        method, null, draws, distribution = self.method, "analytic", None, None
        if np.isnan(pvalues[0]):
            null, draws = self._simulation, self.draw(table, runner)
            statistics, pvalues = method.compare(scores, draws)
            distribution = method.null_statistics(draws, scores)
        else:
            statistics = method.statistic(scores)
        with np.errstate(divide="ignore", invalid="ignore"):
            details = method.details(seen, scores, draws)
        return Outcome(float(statistics[0]), float(pvalues[0]), null, distribution, details)

    def test_many(
        self, source: Source, count: int, runner: Runner, load: Callable[[slice], Any]
    ) -> Array:
        """Return (statistic, p-value) for `count` tables, which `source` makes by block."""
        if not self._shares_null:
            blocks = slices(count, _TABLES_PER_TASK)
            return runner.run(partial(self._test_each, source), blocks, "tables", load)
        blocks = block_slices(count, self.method.numbers_per_table(self.model))
        measured = runner.branch(0).run(partial(self._measure_all, source), blocks, "tables", load)
        scores, pvalues = self._unpack(measured)
        pending = np.isnan(pvalues) & ~np.isnan(scores)
        if pending.any():
            draws = self.draw(self.typical_table(), runner.branch(1))
            pvalues[pending] = self.method.compare(scores[pending], draws)[1]
        return np.column_stack([self.method.statistic(scores), pvalues])

    @property
    def _shares_null(self) -> bool:
        """Whether one set of draws, or none, serves every table."""
        if self.tries_tail:
            return True
        is_pivotal = self.method.reads <= Reads.RESIDUALS and not self.method.is_battery
        return is_pivotal and self.null != "permutation"

    def _measure(self, batch: Batch) -> Array:
        """Return each table's score, or scores, and last its closed-form p-value."""
        if self.tries_tail:
            return evaluate(lambda part: np.column_stack(self.method.analytic(part)), batch)
        return np.column_stack([evaluate(self.method.score, batch), np.full(len(batch), np.nan)])

    def _unpack(self, measured: Array) -> tuple[Array, Array]:
        return measured[:, :-1] if self.method.is_battery else measured[:, 0], measured[:, -1]

    def _measure_all(self, source: Source, loaded: Any, runner: Runner) -> Array:
        batch = source(loaded, runner)
        return self._measure(batch.robust() if self.robust else batch)

    def _test_each(self, source: Source, loaded: Any, runner: Runner) -> Array:
        batch = source(loaded, runner)
        scores, _ = self._unpack(self._measure(batch.robust() if self.robust else batch))
        stages = [stage for stage in _EARLY_STOPS if stage[0] < self.n_resamples]
        results = np.full((len(batch), 2), np.nan)
        for i in range(len(batch)):
            if np.isnan(scores[i]).all():
                continue
            table = batch.take(slice(i, i + 1))
            for size, enough in (*stages, (self.n_resamples, 0.0)):
                draws = self.draw(table, runner.branch(i).branch(size), size)
                results[i] = np.ravel(self.method.compare(scores[i : i + 1], draws))
                if results[i, 1] > enough:
                    break
        return results
