"""A data frame with the roles of its columns."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from difflib import get_close_matches
from typing import Any, NoReturn

from skadditive._data.design import Observations, Overlap
from skadditive._input.columns import as_frame, check_separator, read_columns
from skadditive._input.scores import SCORE, SPLIT, read_scores
from skadditive._results import quote
from skadditive._typing import Term


@dataclass(frozen=True, eq=False)
class Experiment:
    """A data frame with the roles of its columns, accepted as `X` wherever long format is.

    Long format alone cannot say which columns are treatments, and which mark plots, blocks or
    subjects that share an error. Saying so lets each term be tested against its own error.

    Parameters
    ----------
    data : data frame
        One row per observation, in pandas, polars or any library that narwhals reads.
        Columns without a role are ignored.
    response : str
        The column to analyse.
    factors : list of str
        The treatments. Models, tests and multiplicative terms concern these alone. With
        one treatment, the question of additivity is that of treatments and blocks.
    blocks : list of str or of tuples of str, default=()
        Each entry is a column, or a tuple of columns, whose labels mark groups of rows
        that share an error.
    covariates : list of str, default=()
        Numeric columns to adjust for. Each gets one slope, or one for each level of a treatment
        where the data show that those differ.
    weights : str, optional
        The column of known precisions, such as the number of plots behind a mean, or of
        the trials behind a proportion.
    random : list of str, default=()
        The treatments and block columns whose levels are a sample from a population. Every term
        with such a column is a random effect, and tests and means then speak for new levels.

    See Also
    --------
    anova : Tests each term against its own error.
    adjusted_means : Compares the levels of a treatment.
    variance_components : How much each random term adds.
    analyze : The whole analysis in one call.

    Notes
    -----
    ==================== ====================== =============================================
    Design               `factors`              `blocks`
    ==================== ====================== =============================================
    Randomised blocks    ``["gen"]``            ``["block"]``
    Latin square         ``["gen"]``            ``["row", "col"]``
    Alpha design         ``["gen"]``            ``["rep", ("rep", "block")]``
    Several sites        ``["gen", "env"]``     ``[("env", "rep")]``
    Split plot           ``["gen", "nitro"]``   ``["block", ("block", "gen")]``
    Strip plot           ``["gen", "nitro"]``   ``["rep", ("rep", "gen"), ("rep", "nitro")]``
    Repeated measures    ``["group", "visit"]`` ``["subject"]``
    ==================== ====================== =============================================

    A block term within whose groups some treatment is constant, such as a whole plot or a
    subject, is a random effect even if `random` does not name it. All else is fixed.

    Rows that agree in every treatment and block are subsamples, and are averaged, with their
    covariates, unless the analysis is given ``replicates="independent"``. If only a few treatments
    repeat so, as a control does, their rows are separate plots. Without `blocks`, no rows share
    an error, so each is an independent run.

    Examples
    --------
    >>> from skadditive import Experiment, anova, datasets
    >>> frame = datasets.load_monkeys(as_frame=True).frame
    >>> square = Experiment(frame, "log_responses", ["stimulus"], blocks=["pair", "week"])
    >>> anova(square).df["residual"]
    12
    """

    data: Any = field(repr=False)
    response: Hashable
    factors: Sequence[Hashable]
    _: KW_ONLY
    blocks: Sequence[Hashable | Sequence[Hashable]] = ()
    covariates: Sequence[Hashable] = ()
    weights: Hashable | None = None
    random: Sequence[Hashable] = ()

    def __post_init__(self) -> None:
        if (frame := as_frame(self.data)) is None:
            raise TypeError(
                f"Experiment needs a data frame with named columns; got {type(self.data).__name__}."
            )
        for role in "factors", "blocks", "covariates", "random":
            object.__setattr__(self, role, _as_tuple(getattr(self, role)))
        if len(frame.columns) == 1:
            check_separator(read_columns(frame))
        _check_roles(self, list(frame.columns))

    @classmethod
    def from_scores(
        cls, scores: Any, *, cv: Any = None, test_size: float | None = None
    ) -> "Experiment":
        """Make an experiment of cross-validation scores, whose errors allow for shared rows.

        Pass it to `analyze`, `anova` or `adjusted_means`, to learn which parameters matter, whether
        they interact, and which settings cannot be told from the best.

        Parameters
        ----------
        scores : data frame, dict or fitted search
            One column for each model and one row for each split, which gives the factor
            ``"model"``. Or a search such as ``GridSearchCV``, whose parameters are the factors; if
            its candidates form no grid, they are the levels of ``"model"``. Of several metrics,
            that of `refit` is used. A dict may hold each model's output of ``cross_validate``. A
            candidate that failed on any split is left out.
        cv : int, splitter or list of splits, optional
            What made the splits; by default the search's own. A table needs this or
            `test_size`.
        test_size : float, optional
            The share of rows in a test set, where `cv` does not tell it.

        Returns
        -------
        Experiment
            With the response ``"score"``, and ``"split"`` as its random blocks.

        Notes
        -----
        With J splits, every variance is multiplied by ``1 + J * test rows / training rows``
        (Nadeau and Bengio). Repeats of five or more folds add no degrees of freedom. For unstable
        models, such as one nearest neighbour, p-values can still be too small by half.

        Examples
        --------
        >>> from skadditive import Experiment, anova
        >>> scores = {"a": [0.81, 0.78, 0.84, 0.80, 0.79], "b": [0.83, 0.79, 0.84, 0.83, 0.81]}
        >>> round(anova(Experiment.from_scores(scores, cv=5)).pvalue["model",], 2)
        0.1
        """
        frame, factors, overlap = read_scores(scores, cv, test_size)
        return Scores(frame, SCORE, factors, blocks=[SPLIT], random=[SPLIT], overlap=overlap)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(
            "This call takes an array or a data frame, and cannot use the roles in an Experiment. "
            "Pass the columns of its frame."
        )


@dataclass(frozen=True, eq=False)
class Scores(Experiment):
    """An experiment whose blocks are splits that share their training rows."""

    overlap: Overlap = field(default=Overlap(), kw_only=True)


def block_terms(experiment: Experiment) -> tuple[Term, ...]:
    """Return each entry of `blocks` as a tuple of columns."""
    return tuple(map(_as_tuple, experiment.blocks))


def write_experiment(data: Observations, frame: str = "data", **changes: Sequence[Any]) -> str:
    """Write the call that declares these observations, with some roles changed."""
    conditions = data.design.conditions
    roles: dict[str, Any] = {
        "factors": data.design.factors,
        "blocks": conditions.block_terms,
        "covariates": conditions.covariates,
        "random": conditions.random,
    } | changes
    roles["blocks"] = [term if term[1:] else term[0] for term in roles["blocks"]]
    parts = [frame, repr(data.response or "y"), repr(list(roles.pop("factors")))]
    parts += [f"{role}={list(names)!r}" for role, names in roles.items() if names]
    if data.weights_name is not None:
        parts.append(f"weights={data.weights_name!r}")
    return f"Experiment({', '.join(parts)})"


def predictors(X: Any) -> Any:
    """Return an experiment's treatments and covariates as a frame; any other X as it is."""
    if not isinstance(X, Experiment):
        return X
    frame: Any = as_frame(X.data)
    return frame.select(*X.factors, *X.covariates).to_native()


def _as_tuple(names: Any) -> tuple[Any, ...]:
    if names is None:
        return ()
    return (names,) if isinstance(names, str) or not hasattr(names, "__iter__") else tuple(names)


def _check_roles(experiment: Experiment, columns: list[Hashable]) -> None:
    listing = f"The columns are {quote(columns, 30)}."
    factors, terms = list(experiment.factors), block_terms(experiment)
    if not factors or () in terms:
        raise ValueError(f"factors, and each entry of blocks, need at least one column. {listing}")
    # A treatment may help to mark a group, as in ("block", "gen"), but not be a block itself.
    in_blocks = [name for term in terms for name in term if name not in factors or len(term) == 1]
    roles = [
        ("the response", [experiment.response]),
        ("a factor", factors),
        ("a block", [name for i, name in enumerate(in_blocks) if name not in in_blocks[:i]]),
        ("a covariate", list(experiment.covariates)),
        ("the weights", [] if experiment.weights is None else [experiment.weights]),
    ]
    taken: dict[Hashable, str] = {}
    for role, names in roles:
        for name in names:
            if not isinstance(name, Hashable) or name not in columns:
                raise ValueError(
                    f"Unknown column {name!r}, named as {role}. {_hint(name, columns)}{listing}"
                )
            if name in taken:
                raise ValueError(
                    f"Column {name!r} is named as {taken[name]} and again as {role}. Give it one "
                    f"role, or make a copy of it for the other. {listing}"
                )
            taken[name] = role
    if len({frozenset(term) for term in terms}) < len(terms):
        raise ValueError(f"blocks names one group of rows twice: {list(terms)}. {listing}")
    for name in experiment.random:
        if not isinstance(name, Hashable) or taken.get(name) not in ("a factor", "a block"):
            raise ValueError(
                f"random names {name!r}, which is no column of factors or blocks. List single "
                f"columns, and give each of them one of those roles too. {listing}"
            )


def _hint(name: Any, columns: list[Hashable]) -> str:
    spellings = {str(column).strip().lower(): column for column in columns}
    close = get_close_matches(str(name).strip().lower(), spellings, n=1)
    return f"Did you mean {spellings[close[0]]!r}? " if close else ""
