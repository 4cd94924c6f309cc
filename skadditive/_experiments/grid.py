"""The reference grid: over which cells and blocks each adjusted mean averages the fit."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skadditive._arrays.least_squares import Grouping, Regressors, group_rows, lies_within
from skadditive._data.design import Design
from skadditive._data.limits import check_grid
from skadditive._data.roles import linked_groups, linked_levels
from skadditive._data.terms import maximal
from skadditive._typing import Array, Axes

_NO_WEIGHT = 1e-12  # and not zero, in case nothing else is left to average


class Cluster(NamedTuple):
    """Factors that vary together, and the combinations of them that exist."""

    axes: Axes
    cells: Array  # (axes, combinations)
    islands: Array | None = None  # of each combination, if several groups are tables of their own


class FixedWeights(NamedTuple):
    """Fixed columns, and each mean's weights on them."""

    columns: Regressors
    shares: sparse.csr_array
    absent: sparse.csr_array  # on the cells that have no data


class Grid:
    """Each mean has equal weight on the cells that exist and agree with its levels.

    The clusters are crossed. With `only_seen`, the factors that are averaged over count only in
    the combinations that have data. With `listed`, so do the levels. With `by_margins`, the levels
    that are averaged over count by the `counts` of their rows. A level or block whose counts are
    all zero has no weight in any case.
    """

    def __init__(
        self,
        design: Design,
        asked: Axes,
        *,
        only_seen: bool = False,
        listed: bool = False,
        by_margins: bool = False,
        counts: Array | None = None,
    ) -> None:
        self.design, self.asked, self.by_margins = design, asked, by_margins
        self._counts = np.ones(design.size) if counts is None else counts
        random = design.conditions.random
        axes = [a for a, name in enumerate(design.factors) if a in asked or name not in random]
        self.clusters = _clusters(design, axes)
        free = [c for c in self.clusters if not set(c.axes) & set(asked)]
        if only_seen and free[1:]:
            merged = tuple(sorted(axis for cluster in free for axis in cluster.axes))
            self.clusters = [c for c in self.clusters if set(c.axes) & set(asked)]
            self.clusters.append(Cluster(merged, _seen(design, merged)))
        sizes = tuple(design.shape[axis] for axis in asked)
        check_grid(sizes)
        self.levels = _seen(design, asked) if listed else np.indices(sizes).reshape(len(sizes), -1)
        for cluster in self.clusters:
            self.levels = self.levels[:, np.isin(*self._keys(cluster))]

    @property
    def count(self) -> int:
        return self.levels.shape[1]

    def on_term(self, term: Axes) -> tuple[Grouping, sparse.csr_array, sparse.csr_array]:
        """Return a term's groups, the means' weights on them, and those on cells without data."""
        design, shape = self.design, tuple(self.design.shape[axis] for axis in term)
        check_grid(shape)
        strides = {axis: prod(shape[i + 1 :]) for i, axis in enumerate(term)}
        rows, cells, shares = np.arange(self.count), np.zeros(self.count, int), np.ones(self.count)
        for cluster in (c for c in self.clusters if set(c.axes) & set(term)):
            offsets = np.array([strides.get(axis, 0) for axis in cluster.axes]) @ cluster.cells
            distinct, index = np.unique(offsets, return_inverse=True)
            ours, theirs = self._keys(cluster)
            weights = self._weights(cluster)
            weights /= np.bincount(theirs, weights)[theirs]
            part = sparse.csr_array((weights, (theirs, index)))[ours[rows]]
            repeats = np.diff(part.indptr)
            rows, shares = rows.repeat(repeats), shares.repeat(repeats) * part.data
            cells = cells.repeat(repeats) + distinct[part.indices]
        of_rows = np.array([strides[axis] for axis in term], dtype=int) @ design.codes[list(term)]
        seen, codes = np.unique(of_rows, return_inverse=True)
        is_seen = np.isin(cells, seen)
        absent, position = np.unique(cells[~is_seen], return_inverse=True)
        on_seen = shares[is_seen], (rows[is_seen], np.searchsorted(seen, cells[is_seen]))
        on_absent = shares[~is_seen], (rows[~is_seen], position)
        return (
            Grouping(codes, len(seen)),
            sparse.csr_array(on_seen, (self.count, len(seen))),
            sparse.csr_array(on_absent, (self.count, len(absent))),
        )

    def on_fixed(
        self,
        terms: Sequence[Axes],
        blocks: list[Grouping],
        covariates: Array,
        slopes: Iterable[Grouping],
    ) -> FixedWeights:
        """Weigh some terms and blocks. Covariates are centred, so they get no weight."""
        found = [self.on_term(term) for term in maximal(terms) or [()]]
        parts = [(groups, shares) for groups, shares, _ in found]
        for number, groups in enumerate(blocks):
            if not any(lies_within(finer.codes, groups.codes) for finer in blocks[number + 1 :]):
                parts.append((groups, self._on_blocks(groups, blocks)))
        parts += [(groups, sparse.csr_array((self.count, groups.size))) for groups in slopes]
        shares = [*(shares for _, shares in parts), sparse.csr_array((self.count, len(covariates)))]
        return FixedWeights(
            Regressors([groups for groups, _ in parts], covariates),
            sparse.csr_array(sparse.hstack(shares)),
            sparse.csr_array(sparse.hstack([absent for *_, absent in found])),
        )

    def _on_blocks(self, finest: Grouping, fixed: Sequence[Grouping]) -> sparse.csr_array:
        """Weigh a fixed block term's groups evenly within each coarser grouping in turn."""
        parents = [linked_groups(finest.codes, other.codes) for other in fixed]
        shares, above = np.ones(finest.size), np.zeros(finest.size, dtype=int)
        for groups in sorted([*parents, finest], key=lambda groups: groups.size):
            if lies_within(codes := groups.codes[finest.firsts], above):
                firsts = np.unique(codes, return_index=True)[1]
                shares, above = shares / np.bincount(above[firsts])[above], codes
        shares *= np.clip(np.bincount(finest.codes, self._counts), _NO_WEIGHT, 1)
        shares /= shares.sum()
        return sparse.csr_array(np.broadcast_to(shares, (self.count, finest.size)))

    def _weights(self, cluster: Cluster) -> Array:
        """Weigh a cluster's combinations by their levels of the factors that are averaged over."""
        others = [k for k, axis in enumerate(cluster.axes) if axis not in self.asked]
        codes, size = self.design.codes[list(cluster.axes)], self.design.size
        weights = np.ones(cluster.cells.shape[1])
        for margin in [others] if self.by_margins else [[k] for k in others]:
            keys = group_rows(np.hstack([codes[margin], cluster.cells[margin]]))
            counts = np.bincount(keys.codes[:size], self._counts, keys.size)[keys.codes[size:]]
            weights *= np.clip(counts, _NO_WEIGHT, None if self.by_margins else 1)
        return weights

    def islands(self) -> Array | None:
        """Label the means so that those which no shared level links have different labels."""
        labels = []
        for c in self.clusters:
            if c.islands is not None and 0 < len(set(c.axes) & set(self.asked)) < len(c.axes):
                ours, theirs = self._keys(c)
                labels.append(c.islands[np.unique(theirs, return_index=True)[1]][ours])
        return group_rows(np.array(labels)).codes if labels else None

    def _keys(self, cluster: Cluster) -> tuple[Array, Array]:
        """Number the levels, and a cluster's combinations, by the factors that they share."""
        shared = [axis for axis in cluster.axes if axis in self.asked]
        ours = self.levels[[self.asked.index(axis) for axis in shared]]
        theirs = cluster.cells[[cluster.axes.index(axis) for axis in shared]]
        keys = group_rows(np.hstack([ours, theirs])).codes
        return keys[: self.count], keys[self.count :]


def count_cells(design: Design, term: Axes) -> int:
    """Count the cells that a term would have without gaps. Nested factors do not multiply."""
    return prod(cluster.cells.shape[1] for cluster in _clusters(design, list(term)))


def _seen(design: Design, axes: Axes) -> Array:
    codes = design.codes[list(axes)]
    return codes[:, group_rows(codes).firsts]


def _clusters(design: Design, axes: list[int]) -> list[Cluster]:
    """Put together the factors that are nested or disconnected."""
    members = {axis: {axis} for axis in axes}
    random = [axis for axis in axes if design.factors[axis] in design.conditions.random]
    for a, b in combinations(axes, 2) if design.n_missing else ():
        count = linked_groups(design.codes[a], design.codes[b]).size
        is_nested = count == min(design.shape[a], design.shape[b])
        if count > 1 and (is_nested or not {a, b} & set(random)):
            merged = members[a] | members[b]
            members |= dict.fromkeys(merged, merged)
    return [_cluster(design, t) for t in dict.fromkeys(tuple(sorted(m)) for m in members.values())]


def _cluster(design: Design, axes: Axes) -> Cluster:
    if len(axes) != 2:
        return Cluster(axes, _seen(design, axes))
    # Within each group of linked levels, two factors are crossed as usual.
    codes = design.codes[list(axes)]
    island_of = linked_levels(*codes)
    first, second = (sparse.csr_array((np.ones(len(h)), (np.arange(len(h)), h))) for h in island_of)
    pairs = sparse.coo_array(first @ second.T)
    is_table = (np.bincount(island_of[0]) > 1) & (np.bincount(island_of[1]) > 1)
    islands = island_of[0][pairs.row] if is_table.sum() > 1 else None
    return Cluster(axes, np.array([pairs.row, pairs.col], dtype=np.intp), islands)
