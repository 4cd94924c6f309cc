"""Everything that `analyze` finds out, before any of it is put into words or pictures."""

from dataclasses import dataclass

from skadditive._additivity.interaction.cause import Checks
from skadditive._additivity.interaction.scales import Scale
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._factorials.surface_result import SurfaceResult
from skadditive._report.analysis.diagnosis import Diagnosis
from skadditive._report.analysis.effects import Effects
from skadditive._report.analysis.plan import Kind, Plan
from skadditive._report.analysis.request import Request


@dataclass(frozen=True)
class Findings:
    kind: Kind
    request: Request
    given: Observations  # with its blocks as such
    diagnosis: Diagnosis
    effects: Effects
    plan: Plan
    notes: tuple[str, ...] = ()  # on the roles of the columns
    set_aside: str = ""  # on replicates that were left out before any test
    checks: Checks | None = None
    surface: SurfaceResult | None = None
    if_blocks: Effects | None = None  # with the columns that are named like blocks as such

    @property
    def alpha(self) -> float:
        return self.request.alpha

    @property
    def response(self) -> str:
        return str(self.given.response or "the response")

    @property
    def scale(self) -> Scale | None:
        return self.plan.scale

    @property
    def is_as_given(self) -> bool:
        """Whether the effects are those of the user's own data, so that any call repeats them."""
        return not (self.set_aside or self.scale or self.diagnosis.outliers.size)

    @property
    def misfits(self) -> bool:
        """Whether only the binomial's own variance shows that the additive model does not fit."""
        misfit, cause = self.diagnosis.misfit, self.diagnosis.cause.name
        is_refuted = misfit is not None and misfit.pvalue <= self.alpha
        return is_refuted and cause not in ("interaction", "scale")

    @property
    def is_transformed(self) -> bool:
        return self.scale is not None and self.scale.family is NORMAL
