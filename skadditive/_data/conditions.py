"""What is known of each observation beside its treatments: blocks, covariates, weight."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from skadditive._typing import Array, Term


class Labels(NamedTuple):
    codes: Array
    levels: Array


class Overlap(NamedTuple):
    """What the errors of cross-validation scores owe to the training rows that splits share."""

    inflation: float = 1.0  # of every variance
    df_share: float = 1.0  # of the error's df, since repeating the folds adds next to nothing


@dataclass(frozen=True, eq=False)
class Conditions:
    """Every array has one entry per observation."""

    block_terms: tuple[Term, ...] = ()
    block_columns: Mapping[Hashable, Labels] = field(default_factory=dict)  # other than treatments
    covariates: Mapping[Hashable, Array] = field(default_factory=dict)
    weights: Array | None = None
    random: tuple[Hashable, ...] = ()  # the treatments and block columns that are samples
    subsamples: Array | None = None  # how many rows were averaged, where that varies
    overlap: Overlap | None = None  # only for the scores of models

    @property
    def has_terms(self) -> bool:
        """Whether every model gets more than the treatments' own terms."""
        return bool(self.block_terms or self.covariates)

    def __bool__(self) -> bool:
        return self.has_terms or self.weights is not None

    @property
    def keys(self) -> list[Array]:
        """The columns in which rows must agree before they may be averaged."""
        return [column.codes for column in self.block_columns.values()]

    def take(self, rows: Array) -> "Conditions":
        """Select or reorder the observations."""
        return replace(
            self,
            block_columns={n: Labels(c[rows], lv) for n, (c, lv) in self.block_columns.items()},
            covariates={name: values[rows] for name, values in self.covariates.items()},
            weights=None if self.weights is None else self.weights[rows],
            subsamples=None if self.subsamples is None else self.subsamples[rows],
        )
