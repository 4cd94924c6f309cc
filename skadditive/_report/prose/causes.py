"""What a report says of each cause: the explanation, and what to do next."""

import numpy as np

from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.interaction import scales
from skadditive._arrays.families import NORMAL
from skadditive._report.analysis.effects import treatment_terms
from skadditive._report.analysis.findings import Findings
from skadditive._report.analysis.plan import Kind
from skadditive._report.prose.wording import (
    describe_gross,
    describe_noisy_level,
    describe_outlier,
    scale_name,
)
from skadditive._results import cell_label, factor_label, format_value, listing, p_is, term_label

Explanation = tuple[str, list[str]]

_MANY_TERMS = 7


def explain(found: Findings) -> Explanation:
    """Return the explanation of the cause, and the advice that follows from it."""
    explainers = {
        "outlier": _outlier,
        "scale": _scale,
        "variance": _variance,
        "interaction": _interaction,
    }
    if found.diagnosis.cause.name in explainers:
        return explainers[found.diagnosis.cause.name](found)
    if found.diagnosis.cause.name == "curvature":
        return (
            "The centre runs lie off the plane of the others, so at least one factor acts along "
            "a curve. This design cannot tell which.",
            ["Add axial runs to make a composite design, and fit it with response_surface."],
        )
    if found.diagnosis.cause.name != "none":
        return "", []
    if (misfit := found.diagnosis.misfit) and misfit.pvalue <= found.alpha:
        return (
            "The tests here allow for overdispersion, and find no pattern beyond it. But if each "
            "trial is independent there is none, and what the model leaves is interaction.",
            ["Decide from how the data arose whether the trials within a cell are independent."],
        )
    if held := _held_interactions(found):
        return (
            f"Nothing is left beyond the model, but there is interaction within the model: {held}.",
            [],
        )
    is_tested = not np.isnan(found.diagnosis.test.pvalue) or found.diagnosis.data.design.ndim > 1
    return "Nothing was found beyond the additive model." * is_tested, []


def _held_interactions(found: Findings) -> str:
    pvalues = treatment_terms(found.effects.fit, found.effects.table)
    real = {term: p for term, p in pvalues.items() if term[1:] and p <= found.alpha}
    return listing([f"{term_label(term)} ({p_is(p)})" for term, p in real.items()])


def describe_misfit(found: Findings) -> str:
    """Say that proportions stray too far for independent trials, and where most."""
    misfit, design = found.diagnosis.misfit, found.diagnosis.data.design
    assert misfit is not None
    cells = [design.cell_of(row) for row in (misfit.cell.observation, *misfit.cell.twins)]
    cell = {name: level for name, level in cells[0].items() if all(c[name] == level for c in cells)}
    return (
        f"The additive model does not fit these proportions ({p_is(misfit.pvalue)}): there is "
        f"interaction, or else overdispersion. It misses most at {cell_label(cell or cells[0])}."
    )


def describe_product(found: Findings) -> str:
    """Say from which baseline the effects multiply, if Tukey's model fits."""
    simplest = found.diagnosis.simplest
    if simplest is None or simplest.baseline is None:
        return ""
    side = "down" if simplest.baseline > found.given.y.mean() else "up"
    return (
        f"The effects multiply, measured {side} from a baseline of about "
        f"{format_value(simplest.baseline)} (Tukey's model), and no other interaction is left."
    )


def _gross_outliers(found: Findings) -> str:
    return f" {describe_gross(found.diagnosis.data, found.diagnosis.cause.gross)}".rstrip()


def _outlier(found: Findings) -> Explanation:
    cause = found.diagnosis.cause
    assert cause.outlier is not None
    value = describe_outlier(cause.outlier, found.diagnosis.data)
    if cause.is_alone:
        advice = "Check that value for a mistake. If it is right, that combination is special."
        return f"{value} Without it, the additive model fits.", [advice]
    return (
        "A plain test would reject, but a few outliers, or errors with long tails, can explain "
        f"that. {value}{_gross_outliers(found)} Without more replicates, that cannot be told from "
        "an interaction confined to a few cells.",
        ["Check the largest residuals for mistakes."],
    )


def _scale(found: Findings) -> Explanation:
    scale, profile = found.diagnosis.cause.scale, found.diagnosis.cause.profile
    assert scale is not None
    name = scale_name(scale, found.response)
    doubt = " Outliers or unequal variances remain there, and the test allows for them."
    original = f"If the original scale is the one that matters, fit {found.request.regressor()}."
    advice = [original] * (not found.plan.has_roles)
    if scale.family is NORMAL:
        text = f"The effects add on another scale: {profile}."
        text += f" As some values are zero, {scale.shift:g} was added to all." * bool(scale.shift)
        first = f"Analyse {name}, as the analysis of variance here does."
    else:
        kind = {"poisson": "counts", "binomial": "proportions"}[scale.family.name]
        looks = "percentages" if scale.divisor != 1 else kind
        text = f"The values look like {looks}, and add on their own, {scale.family.scale} scale."
        again = found.request.call("analyze", family=scale.family.name)
        first = f"If the values are {looks}, analyse them as such"
        first += f"{', as the table here does' * bool(found.scale)}: {again}"
        first += ", after dividing by 100" * (scale.divisor != 1)
        first += ", with the trials as weights if you have them" * (kind == "proportions") + "."
    # A family cannot honour random effects.
    if found.scale is None and (scale.family is NORMAL or found.given.design.conditions.random):
        first = f"The results here are on the original scale. Effects add for {name}."
    return text + doubt * (not found.diagnosis.cause.is_evident), [first, *advice]


def _variance(found: Findings) -> Explanation:
    cause = found.diagnosis.cause
    assert cause.noisy is not None
    level = describe_noisy_level(cause.noisy, found.diagnosis.data)
    text = f"A plain test would reject, but unequal error variances can explain that. {level}"
    if not found.diagnosis.model.df_pure_error and found.if_blocks is None:
        text += " Without replicates, that cannot be told from an interaction in a few levels."
    return text, ["Look at how that level was run: if it is unstable, that may be the finding."]


def _interaction(found: Findings) -> Explanation:
    data, count = found.diagnosis.data, found.diagnosis.n_components
    design = data.design
    if not found.diagnosis.test.pvalue <= found.alpha:
        return f"The interaction lies within the model: {_held_interactions(found)}.", []
    if found.diagnosis.skipped or found.kind is Kind.SCORES:
        return found.diagnosis.skipped, []
    if no_residual_df(found.diagnosis.model):
        return (
            "The interaction lies between blocks, so outliers, the scale and multiplicative "
            "terms were not tried as explanations.",
            [],
        )
    text = "The factors interact."
    if found.diagnosis.test.robust:
        text = "The factors interact: neither outliers nor unequal variances explain it."
    text += _scales_tried(found) + _gross_outliers(found)
    advice = []
    if found.kind is Kind.ONE_TREATMENT and found.diagnosis.model.df_pure_error:
        advice = [
            "The differences between treatments vary from block to block, so the F test holds "
            "for these blocks only. For others like them, leave replicates='auto'."
        ]
    elif found.kind is Kind.ONE_TREATMENT:
        advice = [
            "The differences between treatments vary from block to block. The F test still "
            "holds for their average, if the blocks are a sample of those that matter."
        ]
    simplest = (
        found.diagnosis.simplest.interaction if found.diagnosis.simplest else "multiplicative"
    )
    model = found.request.regressor(n_components=count) if 0 < count <= _MANY_TERMS else ""
    if simplest == "tukey":
        text += (
            " Tukey's model, a multiple of the product of the effects, is the simplest that fits."
        )
        model = found.request.regressor("tukey")
    elif found.diagnosis.simplest and simplest == "mandel":
        factor = factor_label(found.diagnosis.simplest.factor)
        text += f" Mandel's model, a slope for each level of {factor}, is the simplest that fits."
        first = f", with {factor} as the first column" * (
            found.diagnosis.simplest.factor != design.factors[0]
        )
        model = found.request.regressor("mandel") + first
    elif count:
        terms = (
            "One multiplicative term describes"
            if count == 1
            else f"{count} multiplicative terms describe"
        )
        text += f" {terms} it" + ", tested against the replicates" * bool(
            found.diagnosis.model.df_pure_error
        )
        text += (
            "; Tukey's and Mandel's simpler models do not fit" * bool(found.diagnosis.simplest)
            + "."
        )
    elif design.ndim > 2 and design.n_missing and found.kind is Kind.REPLICATED:
        text += " With so many factors and absent cells, no multiplicative terms were counted."
    elif not found.diagnosis.factorial and not found.diagnosis.is_capped:
        text += " No single multiplicative term stands out."
    if found.effects.n_components and simplest != "multiplicative":
        text += " The table and the winners allow one free term, which includes that model."
        model += f"; for the fit behind the winners, {found.request.regressor(n_components=count)}"
    if count > _MANY_TERMS:
        text += (
            " So many mean that it has no simple form, or that the errors are not independent, "
            "as in neighbouring years or plots."
        )
    text += (
        " The count stopped at max_components, so there may be more." * found.diagnosis.is_capped
    )
    if model and not found.plan.has_roles:
        advice.append(f"To see and predict it, fit {model}.")
    if not count and found.kind is Kind.TABLE and not found.diagnosis.factorial:
        advice.append("The error variance here includes the interaction, so it is too large.")
    return text, advice


def _scales_tried(found: Findings) -> str:
    data = found.diagnosis.data
    if data.family is not NORMAL:
        return ""
    if data.y.min() < 0:
        return " No power was tried, as some values are negative."
    if not scales.range_matters(data):
        return " No power was tried, as the values span too small a range for one to matter."
    links = [f"the {scale.family.scale} scale" for scale in scales.family_scales(data)]
    return f" It stays under {' and '.join([f'any power of {found.response}', *links])}."
