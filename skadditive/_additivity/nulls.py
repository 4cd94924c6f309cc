"""The one engine for simulated nulls."""

from functools import partial

from skadditive._additivity.batch import Batch
from skadditive._additivity.method import Method, evaluate
from skadditive._additivity.noise.normal import Noise
from skadditive._data.limits import check_grid
from skadditive._resampling.runner import Runner, block_slices
from skadditive._typing import Array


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
