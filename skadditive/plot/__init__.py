"""The plots of this field, as scikit-learn style displays. Needs matplotlib."""

from skadditive._results import optional_import as _optional_import

_optional_import("matplotlib", "skadditive.plot")

from skadditive.plot._biplots import BiplotDisplay
from skadditive.plot._choices import BoxCoxDisplay, RankChoiceDisplay, ScreeDisplay
from skadditive.plot._factorials import HalfNormalDisplay, SurfaceDisplay
from skadditive.plot._inference import NullDistributionDisplay, PowerCurveDisplay
from skadditive.plot._joint import JointPlotDisplay, LoadingsDisplay
from skadditive.plot._means import InteractionDisplay, MeansDisplay
from skadditive.plot._residuals import ResidualHeatmapDisplay, TukeyDisplay

__all__ = [
    "BiplotDisplay",
    "BoxCoxDisplay",
    "HalfNormalDisplay",
    "InteractionDisplay",
    "JointPlotDisplay",
    "LoadingsDisplay",
    "MeansDisplay",
    "NullDistributionDisplay",
    "PowerCurveDisplay",
    "RankChoiceDisplay",
    "ResidualHeatmapDisplay",
    "ScreeDisplay",
    "SurfaceDisplay",
    "TukeyDisplay",
]
