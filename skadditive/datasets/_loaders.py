"""The loaders. Each docstring's opening is also its data set's DESCR."""

import inspect
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skadditive._input.tables import Table
from skadditive._results import optional_import


def load_gold_fillings(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the hardness of gold fillings: 5 dentists, 3 methods, 8 types of gold.

    From Xhonga (1971), as printed by Marasinghe and Boik (1993), "A three-degree of freedom
    test of additivity in three-way classifications", Computational Statistics and Data
    Analysis. Two misprints there are corrected: 115 is 1115, and 694 (dentist 5, method 2, gold 1)
    is 649. With them, every published figure agrees.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_gold_fillings().table.shape
    (5, 3, 8)
    """
    return _load(load_gold_fillings, return_X_y, as_frame)


def load_toxicity(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the survival of minnows: 5 cyanide and 3 oxygen levels, 3 temperatures.

    Each value is the sum of ten fishes' readings. From Wuhrmann and Woker (1953), as printed by
    See (1993), "Three-mode principal component analysis in designed experiments", dissertation,
    Virginia Polytechnic Institute and State University.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_toxicity().table.shape
    (5, 3, 3)
    """
    return _load(load_toxicity, return_X_y, as_frame)


def load_see_interaction(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load a simulated 6 x 5 x 4 table with a strong three-factor interaction.

    Example 1 of See (1993), "Three-mode principal component analysis in designed experiments",
    dissertation, Virginia Polytechnic Institute and State University.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_see_interaction().table.shape
    (6, 5, 4)
    """
    return _load(load_see_interaction, return_X_y, as_frame)


def load_see_additive(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load a simulated 6 x 5 x 4 table with no three-factor interaction.

    Example 2 of See (1993), "Three-mode principal component analysis in designed experiments",
    dissertation, Virginia Polytechnic Institute and State University.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_see_additive().table.shape
    (6, 5, 4)
    """
    return _load(load_see_additive, return_X_y, as_frame)


def load_sorghum(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the height of sorghum at 5 temperatures and 4 humidities.

    Each value is the mean of ten plants, in centimetres. Table 1.1 of Milliken and Johnson
    (1989), "Analysis of Messy Data, Volume 2: Nonreplicated Experiments".

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_sorghum().table.shape
    (5, 4)
    """
    return _load(load_sorghum, return_X_y, as_frame)


def load_monkeys(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load a 5 x 5 Latin square: pairs of monkeys, weeks and stimuli.

    The response is the log of the number of responses. From Snedecor and Cochran, as printed by
    Rojas (1972), "On Tukey's test of additivity", Technical Report 171, University of
    Minnesota.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_monkeys().table.shape
    (5, 5, 5)
    """
    return _load(load_monkeys, return_X_y, as_frame)


def load_teaching_attitudes(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load counts of 333 students by sex, faculty and willingness to teach.

    From Onukogu (1985), as printed by Ama (2014), "A multivariate test for three-factor
    interaction in 3-way contingency table under the multiplicative model".

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return only the factors and the response.
    as_frame : bool, default=False
        Whether to give the rows as pandas objects.

    Returns
    -------
    Bunch or tuple
        With ``data`` (the factors), ``target``, ``table``, ``labelled_table``, ``frame``,
        ``feature_names``, ``target_name`` and ``DESCR``; or only ``(data, target)``.

    See Also
    --------
    skadditive.analyze : Analyses the table.

    Examples
    --------
    >>> from skadditive import datasets
    >>> datasets.load_teaching_attitudes().table.shape
    (2, 3, 3)
    """
    return _load(load_teaching_attitudes, return_X_y, as_frame)


def _load(loader: Callable[..., Any], return_X_y: bool, as_frame: bool) -> Any:
    path = files("skadditive.datasets") / "data" / f"{loader.__name__.removeprefix('load_')}.csv"
    lines = path.read_text(encoding="utf-8").splitlines()
    rows: Any = np.genfromtxt(lines, dtype=None, delimiter=",", names=True, encoding="utf-8")
    *names, response = rows.dtype.names
    columns = [rows[name].tolist() for name in names]
    target = rows[response].astype(float)
    # Levels keep the order in which the published table first shows them.
    levels = [list(dict.fromkeys(column)) for column in columns]
    table = np.full([len(labels) for labels in levels], np.nan)
    table[tuple([lv.index(x) for x in c] for lv, c in zip(levels, columns, strict=True))] = target

    has_text = any(isinstance(column[0], str) for column in columns)
    data: Any = np.array(columns, dtype=object if has_text else None).T
    frame = None
    if as_frame:
        pandas = optional_import("pandas", "as_frame=True")
        frame = pandas.DataFrame(dict(zip(names, columns, strict=True)) | {response: target})
        for name, labels in zip(names, levels, strict=True):
            if isinstance(labels[0], str):
                frame[name] = pandas.Categorical(frame[name], categories=labels)
        data, target = frame[names], frame[response]
    if return_X_y:
        return data, target
    return Bunch(
        data=data,
        target=target,
        table=table,
        labelled_table=Table(table.copy(), tuple(names), tuple(map(np.array, levels))),
        frame=frame,
        feature_names=names,
        target_name=response,
        DESCR=(inspect.getdoc(loader) or "").partition("\n\nParameters")[0],
    )
