"""Running blocks of work: seeds, joblib and progress."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import ThreadingBackend, get_active_backend
from sklearn import config_context, get_config
from sklearn.utils import parallel

from skadditive._arguments import check_count, entropy, is_integer
from skadditive._typing import Array, Seed

# A block holds about this many numbers, which bounds memory and the wait for Ctrl-C.
_BLOCK_NUMBERS = 2**19
_MAX_BLOCK, _FIRST_BLOCKS = 4096, 3
# Threads start at once but queue for the interpreter. This many blocks take about ten seconds,
# which repays the start of processes.
_BLOCKS_FOR_PROCESSES = 250


def block_slices(count: int, numbers_per_item: int, growth: int = 1) -> list[slice]:
    """Cut `count` items into blocks, whose size depends on nothing but the items'.

    Threads queue for the interpreter at each call to NumPy, so long work is shared better in
    large blocks, and short work in small ones. Where memory allows, the blocks after the first
    few are `growth` times as large.
    """
    room = max(_BLOCK_NUMBERS // numbers_per_item, 1)
    first, later = min(room, _MAX_BLOCK), min(room, growth * _MAX_BLOCK)
    turn = min(count, _FIRST_BLOCKS * first)
    return slices(turn, first) + slices(count, later, turn)


def slices(count: int, size: int, skipped: int = 0) -> list[slice]:
    """Cut `count` items into runs of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(skipped, count, size)]


def block_size(block: slice) -> int:
    """Return the number of items in a block."""
    return block.stop - block.start


@dataclass(frozen=True)
class Runner:
    """A tree of seeds, and the way that blocks are run."""

    seed: int
    path: tuple[int, ...] = ()
    n_jobs: int | None = 1
    verbose: int = 0

    @classmethod
    def create(cls, random_state: Seed, n_jobs: int | None = None, verbose: int = 0) -> "Runner":
        if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
        if not isinstance(verbose, bool):
            check_count("verbose", verbose, minimum=0)
        return cls(entropy(random_state), (), n_jobs, verbose)

    def branch(self, index: int) -> "Runner":
        """Return a runner like this one, with seeds of its own."""
        return Runner(self.seed, (*self.path, index), self.n_jobs, self.verbose)

    def silent(self) -> "Runner":
        return replace(self, verbose=0)

    @contextmanager
    def progress(self, total: int, label: str) -> Iterator[Callable[[int], None]]:
        """Show a bar if verbose; the context gives the function that advances it."""
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            if self.verbose:
                bar = "#" * (20 * done // total)
                print(f"\r{label}: [{bar:20}] {done}/{total}", end="", file=sys.stderr, flush=True)

        try:
            advance(0)
            yield advance
        finally:
            if self.verbose:
                print(file=sys.stderr)

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.path))

    def run(
        self,
        work: Callable[[Any, "Runner"], Array],
        blocks: Sequence[slice],
        label: str,
        load: Callable[[slice], Any] = block_size,
        *,
        in_threads: bool | None = None,
    ) -> Array:
        """Stack `work(load(block), runner)` over the blocks.

        Each block gets a serial runner, seeded by the block's number alone. Unless `in_threads`
        says which workers suit the work, its size does. Both yield to the caller's
        `parallel_config`.
        """
        tasks = (
            (load(block), Runner(self.seed, (*self.path, number)))
            for number, block in enumerate(blocks)
        )
        if in_threads is None:
            in_threads = len(blocks) < _BLOCKS_FOR_PROCESSES
        total, result = blocks[-1].stop, np.empty(0)
        with self.progress(total, label) as advance:
            results = self._map(work, tasks, len(blocks), in_threads)
            for values, block in zip(results, blocks, strict=True):
                if not block.start:
                    result = np.empty((total, *values.shape[1:]))
                result[block] = values
                advance(len(values))
        return result

    def _map(
        self,
        work: Callable[..., Array],
        tasks: Iterator[tuple[Any, ...]],
        n_blocks: int,
        in_threads: bool,
    ) -> Iterable[Array]:
        """Give the tasks' results in order: here, from threads, or from processes."""
        n_workers = effective_n_jobs(self.n_jobs) if n_blocks > 1 else 1
        if n_workers == 1:
            return starmap(work, tasks)
        with parallel_config() as chosen:
            prefer = chosen["prefer"]
        if not isinstance(prefer, str):  # joblib's default is processes
            prefer = "threads" if in_threads else None
        return_as = "generator" if get_active_backend()[0].supports_return_generator else "list"
        if not isinstance(get_active_backend(prefer)[0], ThreadingBackend):
            # scikit-learn's wrappers hand its settings and the warning filters to processes.
            workers = parallel.Parallel(n_workers, prefer=prefer, return_as=return_as)
            return workers(parallel.delayed(work)(*task) for task in tasks)
        run = delayed(partial(_configured, get_config(), work))
        return Parallel(n_workers, prefer=prefer, return_as=return_as)(map(run, tasks))


def _configured(config: dict[str, Any], work: Callable[..., Array], task: tuple[Any, ...]) -> Array:
    """Pass scikit-learn's settings to a thread. Its own wrapper resets the shared filters."""
    with config_context(**config):
        return work(*task)
