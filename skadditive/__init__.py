"""Find, test and model interaction in tables with one observation per cell."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from skadditive import _saved, datasets
from skadditive._additivity.contingency import ProductEffectResult, product_effect_test
from skadditive._additivity.distributions import critical_value, monte_carlo_null, permutation_null
from skadditive._additivity.hypothesis import NonadditivityResult
from skadditive._additivity.interaction.box_cox import BoxCoxResult, box_cox
from skadditive._additivity.interaction.components import ComponentsResult, select_components
from skadditive._additivity.interaction.structure import (
    BiplotGeometry,
    StructureResult,
    diagnose_structure,
)
from skadditive._additivity.interaction.tucker_ranks import TuckerRanksResult, select_tucker_ranks
from skadditive._additivity.power import PowerResult, simulate_power
from skadditive._additivity.screening import nonadditivity_scores
from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._estimators.loadings import LoadingsResult, bootstrap_loadings
from skadditive._estimators.regressor import InteractionRegressor
from skadditive._estimators.residualizer import AdditiveResidualizer
from skadditive._estimators.tester import NonadditivityTest
from skadditive._evaluation.conditional_score import conditional_score, make_conditional_scorer
from skadditive._evaluation.features.interaction import (
    FeatureInteractionResult,
    feature_interaction_test,
)
from skadditive._evaluation.permutation import (
    ConditionalPermutationResult,
    conditional_permutation_test,
)
from skadditive._experiments.anova import anova, partition_contrast
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.comparisons import Comparison
from skadditive._experiments.means import adjusted_means
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.nonadditivity import nonadditivity_test
from skadditive._experiments.stability import StabilityResult, stability
from skadditive._experiments.variances import VarianceComponentsResult, variance_components
from skadditive._factorials.construction import TwoLevelDesign, two_level_design
from skadditive._factorials.factorial import factorial_effects
from skadditive._factorials.factorial_result import FactorialResult
from skadditive._factorials.surface import response_surface
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._findings import DesignWarning, UntestableWarning
from skadditive._input.experiment import Experiment
from skadditive._input.reader import to_table
from skadditive._input.tables import Table
from skadditive._report.analyze import Report, analyze

__version__ = "0.5.0"
_saved.install()

__all__ = [
    "AdditiveResidualizer",
    "AnovaResult",
    "BiplotGeometry",
    "BoxCoxResult",
    "Comparison",
    "ComponentsResult",
    "ConditionalPermutationResult",
    "DesignWarning",
    "Experiment",
    "FactorialResult",
    "FeatureInteractionResult",
    "InteractionRegressor",
    "LoadingsResult",
    "MeansResult",
    "NonadditivityResult",
    "NonadditivityTest",
    "PowerResult",
    "ProductEffectResult",
    "Report",
    "StabilityResult",
    "StructureResult",
    "SurfaceResult",
    "Table",
    "Tucker3Decomposer",
    "TuckerRanksResult",
    "TwoLevelDesign",
    "UntestableWarning",
    "VarianceComponentsResult",
    "adjusted_means",
    "analyze",
    "anova",
    "bootstrap_loadings",
    "box_cox",
    "conditional_permutation_test",
    "conditional_score",
    "critical_value",
    "datasets",
    "diagnose_structure",
    "factorial_effects",
    "feature_interaction_test",
    "make_conditional_scorer",
    "monte_carlo_null",
    "nonadditivity_scores",
    "nonadditivity_test",
    "partition_contrast",
    "permutation_null",
    "product_effect_test",
    "response_surface",
    "select_components",
    "select_tucker_ranks",
    "simulate_power",
    "stability",
    "to_table",
    "two_level_design",
    "variance_components",
]


def __getattr__(name: str) -> _ModuleType:
    """Import `skadditive.plot`, and with it matplotlib, only when it is used."""
    if name != "plot":
        raise AttributeError(f"module 'skadditive' has no attribute {name!r}")
    return _import_module("skadditive.plot")
