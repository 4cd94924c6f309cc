"""A method, a model and a kind of noise, put together to give p-values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skadditive._additivity import binding
from skadditive._additivity.batch import Batch
from skadditive._additivity.method import DependsOn, Method, NotApplicableError, Options, evaluate
from skadditive._additivity.noise.counts import Counts
from skadditive._additivity.noise.normal import Noise, Permuted
from skadditive._additivity.noise.rounded import Rounded, coarse_steps
from skadditive._additivity.nulls import draw_null
from skadditive._additivity.own_statistics import ROUNDING_ERROR, is_rounding_error
from skadditive._arguments import check_choice, check_count
from skadditive._data.design import Observations
from skadditive._linear.additive.model import AdditiveModel
from skadditive._resampling.runner import Runner, block_slices, slices
from skadditive._resampling.stopping import Stopping
from skadditive._typing import Array

_NULLS = ("auto", "analytic", "monte_carlo", "permutation")
_TABLES_PER_TASK = 8
# Among many tables, only a p-value below this is worth a rounded null of its own.
_WORTH_ROUNDING = 0.2
_AMONG_MANY = Stopping(alpha=0, enough=25)
# Where the closed form fails, p is known to exceed 0.2, and deserves only so much work.
_FALLBACK_NUMBERS, _FALLBACK_DRAWS = 8_000_000, 99

# Makes responses (tables, observations) from what a block has loaded.
Loader = Callable[[Any, Runner], Array]


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    null: str
    null_distribution: Array | None
    details: dict[str, Any]
    n_draws: int = 0
    n_undefined: int = 0  # draws in which a user's statistic is NaN
    obstacle: str | None = None  # why there is no p-value, where only the procedure can tell


def check_settings(method: Any, null: str, n_resamples: int) -> None:
    """Check the arguments that do not depend on the data."""
    binding.check_name(method)
    check_choice("null", null, _NULLS)
    check_count("n_resamples", n_resamples)


@dataclass(frozen=True)
class Procedure:
    model: AdditiveModel
    method: Method
    noise: Noise
    null: str = "auto"
    n_resamples: int = 9999
    stopping: Stopping | None = None

    @classmethod
    def create(
        cls,
        model: AdditiveModel,
        method: Any,
        method_params: Options | None = None,
        *,
        noise: Noise | None = None,
        null: str = "auto",
        n_resamples: int = 9999,
        stopping: Stopping | None = None,
        within: Any = None,
    ) -> "Procedure":
        """Check that the method, the null and the noise fit the design and each other."""
        check_settings(method, null, n_resamples)
        noise = noise or Noise()
        if null == "analytic" and not noise.is_normal:
            raise ValueError(
                f"{noise.own_weights or 'robust=True'} has no analytic null. Leave null='auto'."
            )
        if null == "permutation" and isinstance(noise, Counts):
            raise ValueError(
                f"Under {noise.own_weights}, residuals are not exchangeable. Leave null='auto'."
            )
        bound = binding.bind(method, model, method_params, noise)
        if null == "analytic" and not bound.has_tail_on(model):
            raise NotApplicableError(
                f"Method {bound.name!r} has no analytic null on this design. Leave "
                "null='auto', or choose 'monte_carlo' or 'permutation'."
            )
        if null == "permutation":
            noise = Permuted(noise, None if within is None else model.design.axis_of(within))
        elif within is not None:
            raise ValueError("within says where residuals are shuffled. Set null='permutation'.")
        return cls(model, bound, noise, null, n_resamples, stopping)

    @property
    def tries_tail(self) -> bool:
        if self.null != "auto":
            return self.null == "analytic"
        is_exact = self.method.has_tail_on(self.model) and not self.method.tail_is_bound
        return is_exact and self.noise.is_normal

    def observe(self, data: Observations) -> tuple["Procedure", Batch]:
        """Prepare one response; return with it the procedure that suits its digits."""
        observed = self.noise.observe(self.model, data.values, data.resolution)
        return self._on_grid(self._steps(data.values, observed)[0]), observed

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
        if np.isnan(pvalues[0]):
            null, draws = self.noise.null_name, np.empty((0, *scores.shape[1:]))
            for stage, total in enumerate(self._stages()):
                seeds = runner.branch(stage) if stage else runner
                more = draw_null(observed, method, self.noise, total - len(draws), seeds)
                draws = np.concatenate([draws, more])
                statistics, pvalues = method.compare(scores, draws[method.defined(draws)])
                if self.stopping and self.stopping.is_settled(pvalues[0], scores[0], draws):
                    break
        details = {}
        if describe:
            distribution = None if draws is None else method.null_statistics(draws, scores)
            with np.errstate(divide="ignore", invalid="ignore"):
                details = method.details(
                    observed, scores, None if draws is None else draws[method.defined(draws)]
                )
        return Outcome(
            float(statistics[0]),
            float(pvalues[0]),
            null,
            distribution,
            details,
            0 if draws is None else len(draws),
            0 if draws is None else int((~method.defined(draws)).sum()),
        )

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
    ) -> Array:
        """Return (statistic, p-value) for `count` tables, which `source` makes by block."""
        is_pivotal = self.noise.null_depends_on(self.method) <= DependsOn.RESIDUALS
        if not self.tries_tail and (self.method.is_battery or not is_pivotal):
            work = partial(self._test_each, source, resolution)
            return runner.run(work, slices(count, _TABLES_PER_TASK), "tables", load)
        blocks = block_slices(count, self.method.numbers_per_table(self.model))
        work = partial(self._measure_block, source, resolution)
        scores, pvalues = runner.branch(0).run(work, blocks, "tables", load).T
        if (pending := np.isnan(pvalues) & ~np.isnan(scores)).any():
            blank, count = Batch.blank(self.model), self._stages()[-1]
            draws = draw_null(blank, self.method, self.noise, count, runner.branch(1))
            pvalues[pending] = self.method.compare(scores[pending], draws)[1]
        return np.column_stack([self.method.statistic(scores), pvalues])

    def _stages(self) -> list[int]:
        count, numbers = self.n_resamples, self.noise.numbers_per_draw(self.model, self.method)
        if self.tries_tail:
            count = min(count, max(_FALLBACK_NUMBERS // numbers, _FALLBACK_DRAWS))
        return (
            self.stopping.stages(count, min(numbers, self.model.design.size))
            if self.stopping
            else [count]
        )

    def _measure(self, batch: Batch) -> Array:
        """Return each table's score, or scores, and last its closed-form p-value."""
        if self.tries_tail:
            return evaluate(lambda part: np.column_stack(self.method.analytic(part)), batch)
        return np.column_stack([evaluate(self.method.score, batch), np.full(len(batch), np.nan)])

    def _unpack(self, measured: Array) -> tuple[Array, Array]:
        return measured[:, :-1] if self.method.is_battery else measured[:, 0], measured[:, -1]

    def _steps(self, values: Array, observed: Batch, among: Array | bool = True) -> Array:
        """Return each response's coarse grid; zero if the null is another, or has one."""
        if self.null in ("analytic", "permutation") or isinstance(self.noise, Counts):
            return np.zeros(len(values))
        return coarse_steps(values, observed, self.method, among)

    def _on_grid(self, step: float) -> "Procedure":
        return replace(self, noise=Rounded(self.noise, step)) if step else self

    def _test_alone(self, observed: Batch, index: int, step: float, runner: Runner) -> Outcome:
        procedure = replace(self._on_grid(step), stopping=_AMONG_MANY)
        one = observed.take(slice(index, index + 1))
        return procedure.test_one(one, runner.branch(index), describe=False)

    def _test_each(self, source: Loader, resolution: float, loaded: Any, runner: Runner) -> Array:
        values = source(loaded, runner)
        observed = self.noise.observe(self.model, values, resolution)
        steps = enumerate(self._steps(values, observed))
        return np.array([self._test_alone(observed, i, step, runner)[:2] for i, step in steps])

    def _measure_block(
        self, source: Loader, resolution: float, loaded: Any, runner: Runner
    ) -> Array:
        """Measure tables that share a null, but for the coarse ones, which need their own."""
        values = source(loaded, runner)
        observed = self.noise.observe(self.model, values, resolution)
        measured = self._measure(observed)
        scores, pvalues = measured.T
        is_suspect = pvalues <= _WORTH_ROUNDING if self.tries_tail else ~np.isnan(scores)
        steps = self._steps(values, observed, is_suspect)
        for index in np.flatnonzero(steps).tolist():
            measured[index, 1] = self._test_alone(observed, index, steps[index], runner).pvalue
        return measured
