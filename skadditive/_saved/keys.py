"""The lasting key of each class that a file may hold."""

from skadditive._additivity.contingency import ChiSquareTest, ProductEffectResult
from skadditive._additivity.hypothesis import NonadditivityResult
from skadditive._additivity.interaction.box_cox import BoxCoxResult
from skadditive._additivity.interaction.components import ComponentsResult
from skadditive._additivity.interaction.structure import BiplotGeometry, StructureResult
from skadditive._additivity.interaction.tucker_ranks import TuckerRanksResult
from skadditive._additivity.power import PowerResult
from skadditive._data.design import Overlap
from skadditive._data.plans import Mixture
from skadditive._estimators.decomposer import Tucker3Decomposer
from skadditive._estimators.loadings import LoadingsResult
from skadditive._estimators.regressor import InteractionRegressor
from skadditive._estimators.residualizer import AdditiveResidualizer
from skadditive._estimators.tester import NonadditivityTest
from skadditive._evaluation.conditional_score import ConditionalScorer
from skadditive._evaluation.features.interaction import FeatureInteractionResult
from skadditive._evaluation.permutation import ConditionalPermutationResult
from skadditive._experiments.anova_result import AnovaResult
from skadditive._experiments.comparisons import Comparison, Comparisons, PlannedContrast
from skadditive._experiments.means_result import MeansResult
from skadditive._experiments.stability import StabilityResult
from skadditive._experiments.variances import VarianceComponentsResult
from skadditive._factorials.construction import TwoLevelDesign
from skadditive._factorials.factorial_result import Curvature, ErrorTerm, FactorialResult
from skadditive._factorials.polynomials import Coding, Polynomial
from skadditive._factorials.surface_result import OptimumResult, SurfaceResult
from skadditive._input.experiment import Experiment, Scores
from skadditive._input.tables import Table
from skadditive._linear.inference.estimates import LinearEstimates
from skadditive._linear.inference.reml import Variances
from skadditive._linear.inference.sandwich import Sandwich, UnitBatch
from skadditive._pictures.layout import Picture
from skadditive._report.analyze import Report
from skadditive._report.prose.wording import Section
from skadditive._saved.gap_shrinkage import GapShrinkage
from skadditive._tucker.scores import ScorePrior
from skadditive._tucker.sketch import Sketch

# The keys are in users' files, and never change.
CLASSES: dict[str, type] = {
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
    "GapShrinkage": GapShrinkage,
    "InteractionRegressor": InteractionRegressor,
    "LinearEstimates": LinearEstimates,
    "LoadingsResult": LoadingsResult,
    "MeansResult": MeansResult,
    "Mixture": Mixture,
    "NonadditivityResult": NonadditivityResult,
    "NonadditivityTest": NonadditivityTest,
    "OptimumResult": OptimumResult,
    "Overlap": Overlap,
    "Picture": Picture,
    "PlannedContrast": PlannedContrast,
    "Polynomial": Polynomial,
    "PowerResult": PowerResult,
    "ProductEffectResult": ProductEffectResult,
    "Report": Report,
    "Sandwich": Sandwich,
    "SandwichUnits": UnitBatch,
    "ScorePrior": ScorePrior,
    "Scores": Scores,
    "Section": Section,
    "Sketch": Sketch,
    "StabilityResult": StabilityResult,
    "StructureResult": StructureResult,
    "SurfaceResult": SurfaceResult,
    "Table": Table,
    "Tucker3Decomposer": Tucker3Decomposer,
    "TuckerRanksResult": TuckerRanksResult,
    "TwoLevelDesign": TwoLevelDesign,
    "VarianceComponentsResult": VarianceComponentsResult,
    "Variances": Variances,
}
KEYS = {cls: key for key, cls in CLASSES.items()}
