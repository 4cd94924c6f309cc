"""A report's omnibus tests, each with no more draws than it needs."""

from dataclasses import replace

import numpy as np

from skadditive._additivity.hypothesis import NonadditivityResult, no_residual_df, run_test
from skadditive._additivity.method import NotApplicableError
from skadditive._additivity.noise.choice import choose_noise
from skadditive._additivity.omnibus import Omnibus
from skadditive._additivity.procedure import Procedure
from skadditive._arguments import draws_for
from skadditive._arrays.families import NORMAL
from skadditive._data.design import Observations
from skadditive._linear.additive.model import AdditiveModel
from skadditive._report.analysis.request import Effort
from skadditive._resampling.stopping import Stopping

# By default a test draws up to this many tables, and at least so many numbers, for a fine
# p-value. After that it stops once the decision is clear. Refitted draws cost far more.
_PLAIN_DRAWS, _PLAIN_NUMBERS = 9999, 2_000_000
_LARGE_DRAWS, _REFITTED_DRAWS, _REFITTED_NUMBERS = 999, 499, 200_000
_SMALL_TABLE = 500


def plain_test(
    data: Observations, model: AdditiveModel, alpha: float, effort: Effort
) -> NonadditivityResult:
    """Run the omnibus test."""
    is_cheap, given = data.family is NORMAL, effort.n_resamples
    draws = _PLAIN_DRAWS if is_cheap and data.design.size <= _SMALL_TABLE else _LARGE_DRAWS
    stopping = Stopping(alpha, _PLAIN_NUMBERS if is_cheap else _REFITTED_NUMBERS)
    test = run_test(
        data,
        model,
        effort.runner,
        "omnibus",
        noise=choose_noise(data=data),
        n_resamples=given or draws_for(alpha, draws),
        stopping=None if given else stopping,
    )
    if "notes" in test.details or np.isnan(test.pvalue):
        return test
    return _with_exact_pvalues(data, model, test, given is None)


def _with_exact_pvalues(
    data: Observations, model: AdditiveModel, test: NonadditivityResult, may_bound: bool
) -> NonadditivityResult:
    """Put in each member's closed-form p-value, which has no floor."""
    procedure, observed = Procedure.create(model, "omnibus").observe(data)
    assert isinstance(procedure.method, Omnibus) and test.null_distribution is not None
    members = {label: dict(values) for label, values in test.details["members"].items()}
    for label, member in procedure.method.members:
        if label in members and member.has_tail_on(model) and not member.tail_is_bound:
            with np.errstate(divide="ignore", invalid="ignore"):
                exact = float(member.analytic(observed)[1][0])
            if not np.isnan(exact):
                adjusted = max(members[label]["adjusted_pvalue"], exact)
                members[label] |= {"pvalue": exact, "adjusted_pvalue": adjusted}
    details, draws = test.details | {"members": members}, len(test.null_distribution)
    bound = len(members) * min(values["pvalue"] for values in members.values())
    # Where the draws stopped early, Bonferroni's bound says what more of them would.
    if may_bound and draws < _LARGE_DRAWS and bound < test.pvalue < 1.5 / (draws + 1):
        for values in members.values():
            own_bound = len(members) * values["pvalue"]
            values["adjusted_pvalue"] = min(values["adjusted_pvalue"], own_bound)
        return replace(test, pvalue=bound, details=details | {"bonferroni_pvalue": bound})
    return replace(test, details=details)


def robust_test(
    data: Observations, model: AdditiveModel, alpha: float, effort: Effort
) -> tuple[float, int, str]:
    """Run the omnibus test with robust=True and equal_var=False; give its draws and any caveat."""
    if no_residual_df(model):
        return np.nan, 0, ""
    try:
        procedure = Procedure.create(
            model,
            "omnibus",
            noise=choose_noise(True, False, data),
            n_resamples=effort.n_resamples or draws_for(alpha, _REFITTED_DRAWS),
            stopping=None if effort.n_resamples else Stopping(alpha, _REFITTED_NUMBERS),
        )
    except NotApplicableError:
        return np.nan, 0, ""
    outcome = procedure.decide(data, effort.runner)
    return outcome.pvalue, outcome.n_draws, procedure.noise.caveat(model) or ""
