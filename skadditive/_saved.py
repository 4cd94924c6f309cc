"""How objects are saved, and how those that an earlier release saved are opened.

A file names each class by its key in `_CLASSES`, and no module but this one. So
every other module is free to move. Formats 1 and 2 named the modules themselves, and
`_OLD_HOMES` keeps those names alive. No other module knows of old names or old state.
"""

import copyreg
import dataclasses
import inspect
import sys
from collections.abc import Callable
from copy import deepcopy
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from skadditive._analysis.experiments.anova_result import AnovaResult
from skadditive._analysis.experiments.comparisons import Comparison, Comparisons, PlannedContrast
from skadditive._analysis.experiments.means_result import MeansResult
from skadditive._analysis.experiments.stability import StabilityResult
from skadditive._analysis.experiments.variances import VarianceComponentsResult
from skadditive._analysis.factorials.factorial_result import Curvature, ErrorTerm, FactorialResult
from skadditive._analysis.factorials.optimum import OptimumResult
from skadditive._analysis.factorials.polynomials import Coding, Polynomial
from skadditive._analysis.factorials.surface_result import SurfaceResult
from skadditive._analysis.interaction.box_cox import BoxCoxResult
from skadditive._analysis.interaction.components import ComponentsResult
from skadditive._analysis.interaction.markers import BiplotGeometry
from skadditive._analysis.interaction.structure import StructureResult
from skadditive._analysis.interaction.tucker_ranks import TuckerRanksResult
from skadditive._analysis.testing.contingency import ChiSquareTest, ProductEffectResult
from skadditive._analysis.testing.features import FeatureInteractionResult
from skadditive._analysis.testing.power import PowerResult
from skadditive._confounds.preserved import Coding as PreservedCoding
from skadditive._design.conditions import Overlap
from skadditive._design.mixture import Mixture
from skadditive._estimators.base import PAIRED, is_fitted_name
from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._estimators.regressor import InteractionRegressor
from skadditive._estimators.residualizer import AdditiveResidualizer
from skadditive._estimators.tester import NonadditivityTest
from skadditive._evaluation.conditional_score import ConditionalScorer
from skadditive._evaluation.permutation_result import ConditionalPermutationResult
from skadditive._inference.hypothesis import NonadditivityResult
from skadditive._inference.suspects import NoisyLevel, Outlier
from skadditive._input.experiment import Experiment, Scores
from skadditive._input.tables import Table
from skadditive._kernels.families import FAMILIES, Family
from skadditive._linear.estimates import LinearEstimates
from skadditive._linear.hypotheses import Gain, Leftover
from skadditive._linear.reml import Variances
from skadditive._linear.sandwich import Sandwich, Units
from skadditive._report.plan import Plan, Question
from skadditive._report.report import Report
from skadditive._report.wording import Section

State = dict[str, Any]

# The keys are in users' files, and never change.
_CLASSES: dict[str, type] = {
    "AdditiveResidualizer": AdditiveResidualizer,
    "AnovaResult": AnovaResult,
    "BiplotGeometry": BiplotGeometry,
    "BoxCoxResult": BoxCoxResult,
    "ChiSquareTest": ChiSquareTest,
    "Coding": Coding,
    "Comparison": Comparison,
    "Comparisons": Comparisons,
    "ComponentsResult": ComponentsResult,
    "ConditionalPermutationResult": ConditionalPermutationResult,
    "ConditionalScorer": ConditionalScorer,
    "Curvature": Curvature,
    "ErrorTerm": ErrorTerm,
    "Experiment": Experiment,
    "FactorialResult": FactorialResult,
    "FeatureInteractionResult": FeatureInteractionResult,
    "InteractionRegressor": InteractionRegressor,
    "LinearEstimates": LinearEstimates,
    "MeansResult": MeansResult,
    "Mixture": Mixture,
    "NonadditivityResult": NonadditivityResult,
    "NonadditivityTest": NonadditivityTest,
    "OptimumResult": OptimumResult,
    "Overlap": Overlap,
    "PlannedContrast": PlannedContrast,
    "Polynomial": Polynomial,
    "PowerResult": PowerResult,
    "ProductEffectResult": ProductEffectResult,
    "Report": Report,
    "Sandwich": Sandwich,
    "SandwichUnits": Units,
    "Scores": Scores,
    "Section": Section,
    "StabilityResult": StabilityResult,
    "StructureResult": StructureResult,
    "SurfaceResult": SurfaceResult,
    "Table": Table,
    "Tucker3Decomposer": Tucker3Decomposer,
    "TuckerRanksResult": TuckerRanksResult,
    "VarianceComponentsResult": VarianceComponentsResult,
    "Variances": Variances,
}
_KEYS = {cls: key for key, cls in _CLASSES.items()}


class _Discarded:
    """Stands for a part of the live model in an old report, which is not kept."""

    def __new__(cls, *values: Any) -> "_Discarded":
        return super().__new__(cls)


class _Values(tuple[Any, ...]):
    """Stands for a named tuple that a migration takes apart."""

    def __new__(cls, *values: Any) -> "_Values":
        return super().__new__(cls, values)


def _discarded(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split(), _Discarded)


def _kept(keys: str) -> dict[str, Any]:
    return {key: _CLASSES[key] for key in keys.split()}


_OLD_HOMES: dict[str, dict[str, Any]] = {
    # Format 1
    "_analysis.anova": _kept("AnovaResult"),
    "_analysis.box_cox": _kept("BoxCoxResult"),
    "_analysis.components": _kept("ComponentsResult"),
    "_analysis.contingency": _kept("ChiSquareTest ProductEffectResult"),
    "_analysis.factorial": _kept("FactorialResult"),
    "_analysis.markers": _kept("BiplotGeometry"),
    "_analysis.power": _kept("PowerResult"),
    "_analysis.structure": _kept("StructureResult"),
    "_analysis.tucker_ranks": _kept("TuckerRanksResult"),
    "_design.reader": _kept("Table"),
    # Both
    "_estimators.decomposer": _kept("Tucker3Decomposer"),
    "_estimators.regressor": _kept("InteractionRegressor"),
    "_estimators.residualizer": _kept("AdditiveResidualizer"),
    "_estimators.tester": _kept("NonadditivityTest"),
    "_inference.hypothesis": _kept("NonadditivityResult"),
    "_report.report": _kept("Report Section"),
    # Format 2
    "_analysis.experiments.anova_result": _kept("AnovaResult"),
    "_analysis.experiments.means_result": _kept("Comparison MeansResult")
    | {"_Comparisons": Comparisons, "Precision": SimpleNamespace, "Stratum": _Values},
    "_analysis.experiments.stability": _kept("StabilityResult"),
    "_analysis.factorials.factorial_result": _kept("Curvature FactorialResult")
    | {"Yardstick": ErrorTerm},
    "_analysis.factorials.polynomials": _kept("Coding Polynomial"),
    "_analysis.factorials.surface_result": _kept("SurfaceResult"),
    "_analysis.interaction.box_cox": _kept("BoxCoxResult"),
    "_analysis.interaction.components": _kept("ComponentsResult"),
    "_analysis.interaction.markers": _kept("BiplotGeometry"),
    "_analysis.interaction.structure": _kept("StructureResult"),
    "_analysis.interaction.tucker_ranks": _kept("TuckerRanksResult"),
    "_analysis.testing.contingency": _kept("ChiSquareTest ProductEffectResult"),
    "_analysis.testing.features": _kept("FeatureInteractionResult"),
    "_analysis.testing.power": _kept("PowerResult"),
    "_design.experiment": _kept("Experiment"),
    "_design.model": _discarded("AdditiveModel"),
    "_design.projections": {"Estimates": _Values}
    | _discarded("MissingCells NormalEquations Sweep"),
    "_design.tables": _kept("Table"),
    "_kernels.families": {"_family_named": lambda name: FAMILIES[name]},
    "_report.wording": _kept("Section"),
    # The live parts of a report, in formats 2 and 3
    "_analysis.interaction.suspects": {"NoisyLevel": NoisyLevel, "Outlier": Outlier},
    # What the fit of a report in format 3 had computed, and now computes again
    "_analysis.experiments.squares": {"Gain": Gain, "Leftover": Leftover},
    "_linear.f_test": _discarded("WaldTest"),
    "_linear.mixed": _discarded("MixedModel"),
    "_linear.reml": _discarded("MixedFit"),
}


def restore(key: str, *values: Any) -> Any:
    """Make an object for a file to fill: empty, or a named tuple of these values."""
    cls: Any = _CLASSES[key]
    return cls(*values) if issubclass(cls, tuple) else cls.__new__(cls)


def restore_family(name: str) -> Family:
    """Return the one instance, since families are compared by identity."""
    return FAMILIES[name]


def _reduce(item: Any) -> tuple[Any, ...]:
    key = _KEYS[type(item)]
    if isinstance(item, tuple):
        return restore, (key, *item)
    if isinstance(item, list):
        return restore, (key,), None, iter(item)
    return restore, (key,), item.__getstate__() if _is_estimator(item) else dict(vars(item))


def _is_estimator(item: Any) -> bool:
    return hasattr(item, "get_params")


def _rename_unknown(state: State) -> State:
    def renamed(name: str) -> str:
        return "_unknown" if name == "_unlearnt" else name

    paired = {PAIRED: [*map(renamed, state.get(PAIRED, ()))]}
    return {renamed(name): value for name, value in state.items()} | paired


def _complete_residualizer(state: State) -> State:
    """Before format 3, all of the target's effect was kept, and no guess was exposed."""
    if "effects_" in state and "target_share_" not in state:
        labels, positions = state.get("_sample_labels"), state.get("_preserved_columns", [])
        names = [labels[j] if labels else j for j in positions]
        types = (PreservedCoding(*coding).kind for coding in state.get("_preserved_codings", []))
        state = state | {
            "preserve_types_": dict(zip(names, types, strict=True)),
            "target_share_": 1.0 if state.get("preserve_target") else None,
        }
    return _rename_unknown(state)


def _complete_anova(state: State) -> State:
    """Before format 3, a denominator was always one row of the table."""
    errors = dict.fromkeys(state["statistic"], "residual") | state.get("error_source", {})
    df = {source: float(state["df"].get(error, np.nan)) for source, error in errors.items()}
    numerators = {source: state["df"].get(source, 0) for source in errors}
    return {"df_denominator": df, "df_numerator": numerators} | state


def _convert_means(state: State) -> State:
    """In format 2, errors were sums of the strata's mean squares."""
    if "_precision" not in state:
        return state
    old = (state := dict(state)).pop("_precision")
    values, direct, rest, solved, unseen = old.estimates
    mean_squares, df, shares = zip(*old.strata, strict=True)
    forms = [[(direct, direct), (rest, solved)], *([(part, part)] for part in shares[1:])]
    known = np.nan_to_num(mean_squares)
    variances = Variances(known, np.diag(2 * known**2 / np.maximum(df, 1)))
    unknown = np.eye(len(df))[np.isnan(mean_squares)]
    estimates = LinearEstimates(values, unseen, forms, old.unmixing, [variances], unknown)
    return state | {"_estimates": estimates}


def _convert_surface(state: State) -> State:
    """Up to format 3, least squares kept a root of the covariance, in the response's units."""
    state = dict(state)
    root, estimates = state.pop("_root", None), state.pop("_mixed", state.get("_estimates"))
    if root is not None:
        state["_unit"] = unit = float(np.abs(root).max()) or 1.0
        variances = Variances(np.ones(1), np.array([[2 / state["anova"].df_error]]))
        zeros, forms = np.zeros((len(root), 1)), [[(root / unit, root / unit)]]
        estimates = LinearEstimates(zeros[:, 0], zeros, forms, np.eye(1), [variances], zeros[:0])
    return state | {"_estimates": estimates}


def _complete_report(state: State) -> State:
    state = {name: value for name, value in state.items() if name != "_data"}
    if "means" not in state:  # its findings are in an old layout
        state["_findings"] = None
    if (found := state["_findings"]) is not None and "plan" not in vars(found):
        # Format 3 chose the scale by other rules, and its effects show what it chose.
        given, used = found.given, found.effects.fit.data
        is_moved = used.family is not given.family or not np.isin(used.y, given.y).all()
        scale = found.diagnosis.cause.scale if is_moved else None
        object.__setattr__(found, "plan", Plan(Question.COMPARISON, found.effects.ranked, scale))
    return {"robust_pvalue": float("nan")} | state


# Each takes the state of any format, today's too, and returns today's.
_MIGRATIONS: dict[type, Callable[[State], State]] = {
    AdditiveResidualizer: _complete_residualizer,
    AnovaResult: _complete_anova,
    InteractionRegressor: _rename_unknown,
    MeansResult: _convert_means,
    Report: _complete_report,
    SurfaceResult: _convert_surface,
}


def _defaults(item: Any, state: State) -> State:
    """Return the values that fields, parameters and fitted attributes had before they existed."""
    if _is_estimator(item):
        parameters = inspect.signature(type(item).__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        is_fitted = any(map(is_fitted_name, state))
        return defaults | deepcopy(item._fitted_defaults) if is_fitted else defaults
    return {
        f.name: f.default if f.default_factory is dataclasses.MISSING else f.default_factory()
        for f in dataclasses.fields(item)
        if (f.default, f.default_factory) != (dataclasses.MISSING,) * 2
    }


def _opener(cls: type) -> Callable[[Any, State], None]:
    fill: Callable[..., None] = getattr(
        cls, "__setstate__", lambda item, state: item.__dict__.update(state)
    )
    migrate = _MIGRATIONS.get(cls, lambda state: state)

    def __setstate__(item: Any, state: State) -> None:
        state = migrate(state)
        fill(item, _defaults(item, state) | state)

    return __setstate__


class _OldHomes(MetaPathFinder, Loader):
    """Imports the modules that old files name, with the names that they held."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, home = name.partition(".")
        return ModuleSpec(name, self) if package == "skadditive" and home in _OLD_HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_OLD_HOMES[module.__name__.partition(".")[2]])


def install() -> None:
    """Teach pickle the lasting names, the migrations and the old modules."""
    for cls in _CLASSES.values():
        copyreg.pickle(cls, _reduce)
        if not issubclass(cls, tuple | list):
            cls.__setstate__ = _opener(cls)  # type: ignore[attr-defined]
    for family in FAMILIES.values():
        copyreg.pickle(type(family), lambda item: (restore_family, (item.name,)))
    homes = _OldHomes()
    sys.meta_path.append(homes)  # last, so that a module that still exists is found first
    for home in _OLD_HOMES:
        if module := sys.modules.get(f"skadditive.{home}"):
            homes.exec_module(module)
