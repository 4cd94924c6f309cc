"""What a report says of each cause: the explanation, and what to do next."""

import numpy as np

from skadditive._additivity.hypothesis import no_residual_df
from skadditive._additivity.interaction.cause import family_scales, range_matters
from skadditive._additivity.suspects import finding_of, finding_of_gross
from skadditive._arrays.families import NORMAL
from skadditive._experiments.choice import sampled_axes
from skadditive._report.analysis.plan import Kind
from skadditive._report.analysis.steps import Study
from skadditive._report.prose.wording import advise_family, kind_of_values, scale_name
from skadditive._results import cell_label, factor_label, format_value, listing, p_is, term_label

Explanation = tuple[str, list[str]]

MANY_TERMS = 7


def explain(found: Study) -> Explanation:
    """Return the explanation of the cause, and the advice that follows from it."""
    if explainer := _EXPLAINERS.get(found.diagnosis.cause.name):
        return explainer(found)
    if found.diagnosis.cause.name == "curvature":
        return (
            "The centre runs lie off the plane of the others, so at least one factor acts along "
            "a curve. This design cannot tell which.",
            ["Add axial runs to make a composite design, and fit it with response_surface."],
        )
    if found.diagnosis.cause.name != "none":
        return "", []
    if found.misfits:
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
    return ("Nothing was found beyond the additive model." if is_tested else ""), []


def _held_interactions(found: Study) -> str:
    pvalues = found.effects.pvalues
    real = {term: p for term, p in pvalues.items() if term[1:] and p <= found.alpha}
    return listing([f"{term_label(term)} ({p_is(p)})" for term, p in real.items()])


def describe_misfit(found: Study) -> str:
    """Say that proportions stray too far for independent trials, and where most."""
    misfit, design = found.diagnosis.misfit, found.diagnosis.data.design
    assert misfit is not None
    cells = [design.cell_of(row) for row in (misfit.cell.observation, *misfit.cell.twins)]
    cell = {name: level for name, level in cells[0].items() if all(c[name] == level for c in cells)}
    return (
        f"The additive model does not fit these proportions ({p_is(misfit.pvalue)}): there is "
        f"interaction, or else overdispersion. It misses most at {cell_label(cell or cells[0])}."
    )


def describe_product(found: Study) -> str:
    """Say from which baseline the effects multiply, if Tukey's model fits."""
    simplest = found.diagnosis.simplest
    if simplest is None or simplest.baseline is None:
        return ""
    low, high = np.quantile(found.given.y, [0.25, 0.75])
    side = "up" if simplest.baseline < low else "down" if simplest.baseline > high else "both ways"
    return (
        f"The effects multiply, measured {side} from a baseline of about "
        f"{format_value(simplest.baseline)} (Tukey's model), and no other interaction is left."
    )


def _gross_outliers(found: Study) -> str:
    rows = found.diagnosis.cause.gross
    return f" {finding_of_gross(rows, found.diagnosis.data)}" if rows else ""


def _outlier(found: Study) -> Explanation:
    cause = found.diagnosis.cause
    assert cause.outlier is not None
    value = finding_of(cause.outlier, found.diagnosis.data)
    if cause.is_alone:
        advice = "Check that value for a mistake. If it is right, that combination is special."
        return f"{value} Without it, the additive model fits.", [advice]
    return (
        "A plain test would reject, but a few outliers, or errors with long tails, can explain "
        f"that. {value}{_gross_outliers(found)} Without more replicates, that cannot be told from "
        "an interaction confined to a few cells.",
        ["Check the largest residuals for mistakes."],
    )


def _scale(found: Study) -> Explanation:
    cause = found.diagnosis.cause
    scale = cause.scale
    assert scale is not None
    name = scale_name(scale, found.response)
    if scale.family is NORMAL:
        text = f"The effects add on another scale: {cause.profile}."
        first = f"Analyse {name}, as the analysis of variance here does."
    else:
        values, link = kind_of_values(scale), scale.family.scale
        text = f"The values look like {values}, and add on their own, {link} scale."
        first = advise_family(found, scale)
    if not cause.is_evident:
        text += " Outliers or unequal variances remain there, and the test allows for them."
    advice = [first]
    if found.scale is None:
        kept = f"The results here are on the original scale. Effects add for {name}."
        advice = [kept] if scale.family is NORMAL or sampled_axes(found.given.design) else [first]
    if not found.plan.has_roles:
        advice.append(
            f"If the original scale is the one that matters, fit {found.request.regressor()}."
        )
    return text, advice


def _variance(found: Study) -> Explanation:
    cause = found.diagnosis.cause
    assert cause.noisy is not None
    level = finding_of(cause.noisy, found.diagnosis.data)
    text = f"A plain test would reject, but unequal error variances can explain that. {level}"
    if not found.diagnosis.model.df_pure_error and found.if_blocks is None:
        text += " Without replicates, that cannot be told from an interaction in a few levels."
    return text, ["Look at how that level was run: if it is unstable, that may be the finding."]


def _interaction(found: Study) -> Explanation:
    diagnosis = found.diagnosis
    if not diagnosis.test.pvalue <= found.alpha:
        return f"The interaction lies within the model: {_held_interactions(found)}.", []
    if diagnosis.skipped or found.kind is Kind.SCORES:
        return diagnosis.skipped, []
    if no_residual_df(diagnosis.model):
        return "The interaction lies between blocks, so no explanation was tried.", []

    verdict = ": neither outliers nor unequal variances explain it" if diagnosis.test.robust else ""
    form, model = _form(found)
    text = f"The factors interact{verdict}.{_scales_tried(found)}{_gross_outliers(found)} {form}"
    if (
        found.effects.n_components
        and diagnosis.simplest
        and diagnosis.simplest.interaction != "multiplicative"
    ):
        text += " The table and the winners allow one free term, which includes that model."
        model += f"; for the fit behind the winners, {found.request.regressor(n_components=1)}"
    if diagnosis.is_capped:
        text += " The count stopped at max_components, so there may be more."
    advice = []
    if found.kind is Kind.ONE_TREATMENT:
        scope = "still holds for their average, if the blocks are a sample of those that matter"
        if diagnosis.model.df_pure_error:
            scope = "holds for these blocks only. For others like them, leave replicates='auto'"
        advice.append(f"The differences vary from block to block. The F test {scope}.")
    if model and not found.plan.has_roles:
        advice.append(f"To see and predict it, fit {model}.")
    return text.rstrip(), advice


def _form(found: Study) -> tuple[str, str]:
    """Say which model describes the interaction, and write its regressor if it is worth fitting."""
    count, simplest = found.diagnosis.n_components, found.diagnosis.simplest
    if simplest and simplest.interaction == "tukey":
        text = "Tukey's model, a multiple of the product of the effects, is the simplest that fits."
        return text, found.request.regressor("tukey")
    if simplest and simplest.interaction == "mandel":
        factor = factor_label(simplest.factor)
        text = f"Mandel's model, a slope for each level of {factor}, is the simplest that fits."
        return text, f"{found.request.regressor('mandel')}, with {factor} as the first column"
    if not count:
        return "", ""
    terms = (
        "One multiplicative term describes"
        if count == 1
        else f"{count} multiplicative terms describe"
    )
    if count > MANY_TERMS:
        return (
            f"{terms} it. So many mean that it has no simple form, or that the errors are not "
            "independent, as in neighbouring years or plots."
        ), ""
    rivals = "; Tukey's and Mandel's simpler models do not fit" if simplest else ""
    return f"{terms} it{rivals}.", found.request.regressor(n_components=count)


def _scales_tried(found: Study) -> str:
    data = found.diagnosis.data
    if data.family is not NORMAL:
        return ""
    if data.y.min() < 0:
        return " No power was tried, as some values are negative."
    if not range_matters(data):
        return " No power was tried, as the values span too small a range for one to matter."
    links = [f"the {scale.family.scale} scale" for scale in family_scales(data)]
    return f" It stays under {' and '.join([f'any power of {found.response}', *links])}."


_EXPLAINERS = {
    "outlier": _outlier,
    "scale": _scale,
    "variance": _variance,
    "interaction": _interaction,
}
