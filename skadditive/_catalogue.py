"""The sentence for each code that a check can return, be it a warning, a note or part of a report.

A field such as `{pvalue:p}` names a value of the finding, and one of the styles in `_findings.py`.
`{found}` is the evidence that `findings` was given.
"""

CATALOGUE = {
    # What stands out among the residuals.
    "outlier": "One value ({cell:cell}) lies {distance} {side} what the others predict.",
    "twins": "In this design it could as well be the value at {twins}.",
    "gross outliers": "Far beyond all others, and left out here: {values}.",
    "trap": "A plain test would reject, but that can come from {suspect}. {detail}",
    "not allowed for": (
        "The data show {suspect}, which this test can take for an interaction. {detail} The "
        "default test allows for that."
    ),
    # Why the errors of an experiment are not those of its declared model.
    "noisy level": "The errors at {cell:cell} have {ratio:.3g} times the variance of the others.",
    "only noisy level": "The values at {cell:cell} have errors, and the others fit exactly.",
    "no sphericity": (
        "Each {unit:term} responds to {term:term} in its own way, or some levels vary more than "
        "others (no sphericity, {pvalue:p})."
    ),
    "growing dispersion": "There is overdispersion, and the rows differ much in their {size}.",
    "unequal cells": "The cells of {term:term} differ in size, so their variances would matter.",
    "many subjects": "The rows of one {unit:term} may be correlated in any way.",
    "undeclared error": (
        "The rows within {term:term} share an error that was not declared (F = {statistic:.3g}, "
        "{pvalue:p}), as whole plots or a subject's own responses do."
    ),
    "unequal slopes": "The levels of {factor:factor} do not seem to share a slope on {covariate}.",
    "covariate of subjects": "{covariate} belongs to whole groups of {unit:term}.",
    # What follows from that.
    "sandwich": "The errors of the fixed terms come from the scatter of {units:term} (sandwich).",
    "own variances": "Each level of {term:term} has its own error variance.",
    "rows reweighted": "They are weighted as in the {model} model.",
    "error term added": "It was added to the model, as a random term.",
    "slopes added": "Each level has its own, and they are compared at the mean of {covariate}.",
    "slopes within added": "It adjusts the effects within them too.",
    "as declared": "So the p-values may be too small. To allow for it, leave equal_var='auto'.",
    "no sandwich": (
        "So the p-values of the levels concerned may be too small. The errors cannot come from "
        "the data: {obstacle}."
    ),
    "beside terms": (
        "Multiplicative terms need one slope for all, so the results hold only near the data. To "
        "give each level its own, set n_components=0."
    ),
    "no slopes": "Some have too few rows for their own, so the results hold only near the data.",
    "caveat": "Caveat: {found}",
    # What an experiment's table assumes, and what it cannot test.
    "exact fit": (
        "There are no F tests{where}: the model fits exactly, which leaves no error to test "
        "against."
    ),
    "no error df": (
        "There are no F tests{where}: no degrees of freedom are left for error, so {advice}."
    ),
    "no error between groups": (
        "{term:term} cannot be tested: it varies only between the groups of {error:term}, and "
        "nothing is left of those for error. That needs more than one such group per level."
    ),
    "type III": (
        "The tests of {found:terms} are of type III: they weigh the cells equally, as the means do."
    ),
    "type II": (
        "The tests of {found:terms} are of type II: they weigh each cell by its data, and leave "
        "out the interactions that hold the term."
    ),
    "type II for thin cells": (
        "The tests of {found:terms} are of type II, as some cells are empty, have no events or "
        "have very few rows: they weigh each cell by its data, and leave out the interactions that "
        "hold the term."
    ),
    "shared training rows": (
        "The splits share training rows, so every variance is multiplied by {found.inflation:.3g} "
        "(Nadeau and Bengio). For unstable models, such as one nearest neighbour, p-values can "
        "still be too small by half."
    ),
    "variances unconverged": (
        "The variances of the random terms did not converge, so the results that use them are "
        "unreliable. Look for outliers, drop random terms that have very few groups, and leave "
        "fixed any whose effects are over a million times the noise."
    ),
    "unknown variance": (
        "The variance of {terms:terms} cannot be told from {cause}. That needs more groups or "
        "replicates; else drop the term."
    ),
    "terms without df": "The design cannot tell {found:terms} from the other terms.",
    "aliased covariates": (
        "The terms that determine {found:terms} lose degrees of freedom to it, and their tests "
        "miss that part. Leave it out of the covariates."
    ),
    "absorbed by blocks": (
        "The blocks absorb {found:list}, and the test misses those differences. To use what the "
        "blocks' totals tell of them, name the blocks in random."
    ),
    "remainder": "The remainder holds the interactions that these runs cannot tell apart.",
    "linking row": (
        "The row {found:terms} compares the groups of levels that never meet, such as a control "
        "and the treated. The factors' own rows compare within those groups."
    ),
    "random effects": "Random effects: {found:all terms}.",
    "marginal model": "The effects are averages over them (a marginal model).",
    "fractional df": (
        "Tests with fractional df are approximate, by the mixed model (Satterthwaite)."
    ),
    "interaction as error": (
        "Without replicates, {factors:term} has no error of its own: it is part of the residual, "
        "and assumed to be noise."
    ),
    "interactions as error": (
        "Every interaction without a row here is part of the residual, and assumed to be noise. To "
        "test some of them, raise order, or name them in terms."
    ),
    "subsamples averaged": (
        "Rows that share their treatments and blocks were averaged, as subsamples. If they are "
        "separate plots, pass replicates='independent' to this call."
    ),
    "subsamples weighted": (
        "The plots have {least:g} to {most:g} subsamples, so their means are weighted by the "
        "variances within and between plots."
    ),
    "error below repeats": (
        "The repeats that were averaged imply an error variance of {implied:value}, far more than "
        "the {left:value} left here. So the terms have fitted noise, or the repeats differ by "
        "blocks. Keep them apart, with an Experiment or replicates='independent'."
    ),
    "contrast leaves no error": (
        "There are no F tests: the contrast leaves no error to test against."
    ),
    "contrast of cell means": (
        "These are the treatments' means, tested against their highest interaction and not against "
        "the experiment's own errors."
    ),
    "contrast of type II": "The tests are of type II: they weigh each cell by its data.",
    "few random levels": "The variance of {found:terms} rests on very few levels, and is rough.",
    "residual of means": (
        "Rows that share their treatments and blocks were averaged, so the residual is that of "
        "their means. For that of single rows, list the blocks as random factors instead."
    ),
    "residual holds interaction": "Without replicates, the residual includes {factors:term}.",
    # What adjusted means rest on.
    "means over interaction": (
        "These means average over the interaction {found:terms}, so they hold for this set of "
        "levels only, and their order may differ at any one of them."
    ),
    "predicted means": (
        "As {found:factors} is random, these are predictions, drawn towards the overall mean, and "
        "their comparisons are approximate."
    ),
    "means over random levels": (
        "The means are averages over all possible levels of {found:factors}."
    ),
    "means over seen cells": "They average over the combinations of {found:factors} that occur.",
    "means over own levels": (
        "Each mean is over the levels of {found:factors} that occur with it, and no others."
    ),
    "means by margins": (
        "They weigh the levels of {found:factors} by their numbers of rows (type II)."
    ),
    "level without weight": (
        "A level or block without events has no weight in the means of the others."
    ),
    "means on link scale": "The means are averaged on the {found} scale, and taken back.",
    "cells filled": "Some cells have {lack}, so the means rest on {model}, which is assumed.",
    "means at bound": (
        "Every value of {found:quoted} is at the bound, so its interval is one-sided."
    ),
    "islands": (
        "The levels fall into groups that share no level of another factor. Each mean is over its "
        "own group's levels, so means of different groups cannot be compared."
    ),
    "means unlinked": (
        "The mean of {found:quoted} cannot be estimated: {reason}. No smaller model links them, so "
        "analyse each linked group of levels alone."
    ),
    "means need lower order": (
        "The mean of {found:quoted} cannot be estimated: {reason}. To bridge the gaps, by assuming "
        "that the effects add, pass a lower order."
    ),
    "control absent": (
        "Some levels of by lack the control. To compare across them, name both factors."
    ),
    "few environments": (
        "{found:quoted} occur in fewer than three environments, so some measures are NaN."
    ),
    "environments combined": "Each combination of the other columns is taken for an environment.",
    # What a factorial's effects rest on.
    "three levels": (
        "For a factor of three levels, the plain name is its linear contrast, from low to high, "
        "and ^2 its quadratic one, the mean of the ends less the middle."
    ),
    "contrasts adjusted": (
        "Each contrast is adjusted for those above it, and holds a part of its aliases."
    ),
    "directions": "An effect is the change of {found}.",
    "levels evenly spaced": (
        "The levels of {factor:factor} are no numbers, and are taken as evenly spaced in the order "
        "{levels:quoted}."
    ),
    "middle not halfway": (
        "The middle level of {factor:factor} is not halfway. It is compared with the straight line "
        "at its own value."
    ),
    "lost runs": "No run at {found}.",
    "assumed zero": (
        "Assumed to be zero: {found:powers}. The runs cannot estimate every term. If that "
        "assumption is wrong, it shifts the other effects."
    ),
    "adjusted for covariates": "The effects are adjusted for {found:quoted}.",
    "curvature in blocks": (
        "Curvature cannot be told from the blocks. Put centre runs in every block."
    ),
    "effects in blocks": (
        "{found:powers} cannot be told from the blocks. If those are whole plots, name them in the "
        "blocks of an Experiment, and these effects are tested too."
    ),
    "runs averaged": "Repeated runs were averaged, and each mean counts as one run.",
    "pure error": "Pure error assumes that each repeat is an independent run, set up anew.",
    "Lenth in strata": "Lenth's method assumes that most effects in a stratum are null.",
    "Lenth": (
        "Lenth's method assumes that most effects are null, and that all share one error. If some "
        "factor was not set anew for each run, name the whole plots in an Experiment."
    ),
    "few df of pure error": (
        "With {df} df of pure error, only very large effects can be found. Look at the half-normal "
        "plot too."
    ),
    "uneven plots": (
        "The groups of {plots:term} differ in size, so the tests between them are approximate."
    ),
    "effects pooled": (
        "The design has too few spare columns for an error of their own, so the smallest effects "
        "are pooled with them. With many active effects, the p-values are too large."
    ),
    "repeats as runs": "Repeated settings are taken as independent runs.",
    "definitive screening": (
        "This is a definitive screening design, so no square or two-factor interaction biases "
        "these main effects. To find those terms, and the best setting, pass the same data to "
        "response_surface."
    ),
    "spare columns": (
        "The error includes the array's spare columns. Interactions are assumed to be zero: an "
        "active one swells the error, and shifts other factors' effects."
    ),
    "curvature": (
        "The centre lies {distance:value} {side} the surface through the corners. Centre runs "
        "cannot tell which factor bends; for that, add axial runs and use response_surface."
    ),
    "effects without error": (
        "The effects{where} cannot be tested: {reason}, so there is no measure of error. Pass the "
        "response with all its digits."
    ),
    "too few effects": (
        "The effects{where} ({terms:powers}) cannot be tested: they have no pure error, and "
        "Lenth's method needs three or more. Repeat the whole plots."
    ),
    "generators": "Generators: {found}.",
    "lost to blocks": "Lost to the blocks: {found}.",
    "resolution lowered": "With fewer blocks, the resolution can be {found}.",
    # The shape of a response surface, and what its fit assumes.
    "plane": "A plane has no stationary point.",
    "no clear bend": "The surface has no stationary point whose bend stands out from the noise.",
    "steepest ascent": "From the centre, the fit climbs fastest in steps of {step}.",
    "sloping ridge": (
        "A {sense} {name} passes through {place}. Follow it, with new runs, in steps of {step}."
    ),
    "level ridge": (
        "A level {name} passes through {place}. The data show no single best setting: the fit "
        "changes little in steps of {step}."
    ),
    "sloping saddle": "A saddle, which slopes along a straight direction and is nowhere level.",
    "stationary point": "A {kind} at {place}.",
    "point inside": "That point lies among the runs.",
    "point no blend": "That point has a negative part, so no such blend can be made.",
    "point outside": (
        "That point lies outside the runs, so it is an extrapolation. Make runs near it."
    ),
    "saddle": "A saddle is no optimum: the best setting is at the edge of the runs, or beyond.",
    "also level": "The surface is also level at {place}.",
    "eigenvalues": "Eigenvalues, in coded units: {values}.",
    "flat surface": "The fit does not stand out from the noise, so the data show no best setting.",
    "optimum at limit": "At a limit: {found:factors}.",
    "idle factors": "The fit does not depend on {found:factors}.",
    "optimum outside": "That setting lies outside the runs, so it is an extrapolation.",
    "confirm optimum": "The interval is for the mean at this setting. Confirm it with a run.",
    "lack of fit": (
        "The {source} is significant ({pvalue:p}), so this shape is doubtful. Try a higher degree, "
        "a narrower region or another scale."
    ),
    "shape exact": "No residual is left, so the shape is taken as exact.",
    "saturated surface": (
        "The polynomial has a coefficient for every run, so nothing can be tested. Add runs, or "
        "lower the degree."
    ),
    "collinear terms": (
        "The columns {terms} are nearly collinear (variance inflation {inflation:.3g}), so their "
        "coefficients, and the fit away from the runs, are unreliable. {mixture}{advice}, or add "
        "runs in which they vary apart."
    ),
    "coding": "Coded as {start} and 1: {ranges}.",
    "mixture": (
        "{parts:factors} add up to {total:g}{rounding}, so they are the parts of a mixture. "
        "Scheffe's model has no intercept and no squares of parts: a product shows how far a blend "
        "lies above the straight line between its parts."
    ),
    "active terms": "Active terms: {terms}.",
    "no active term": "No term stands out from the noise.",
    "rival model": "A model {changes} is not ruled out; more runs would tell.",
    "terms chosen": (
        "A definitive screening design has too few runs for a whole quadratic, so the terms were "
        "chosen from these data. The p-values and intervals do not allow for that, and a term that "
        "is left out may be too small for these runs to show."
    ),
    "degree chosen": "The degree was chosen from these data, which the p-values do not allow for.",
    "straight factors": (
        "Between the two levels of {found:factors}, the surface is taken to be straight."
    ),
    "average block": (
        "Each row is adjusted for those above it. The surface holds for the average block, with "
        "any covariates at their means."
    ),
    "lack of fit untested": (
        "Lack of fit{where} is not tested: that needs repeats, and more settings than terms."
    ),
    "generalised least squares": (
        "The fit is by generalised least squares, and its tests and intervals are the mixed "
        "model's (Satterthwaite). Standard deviations of the random effects: {deviations}."
    ),
    # How the data were read, and what in them deserves a look.
    "rows dropped": "Dropped {count} of {total} rows from the fit: they lack {lacking}.",
    "empty levels dropped": (
        "Dropped {count} wholly empty level(s) of factor {factor!r}: {levels:quoted}."
    ),
    "levels without counts": "Dropped the empty level(s) {levels:quoted} of factor {factor!r}.",
    "failed candidates": (
        "{count} of {total} candidates lack a finite score on some split, and are left out: "
        "{settings}. To see why a search's fits failed, fit it with error_score='raise'."
    ),
    "unknown levels": "Found unknown levels, not seen in fit: {levels}.",
    "effect zero": "They get effect zero.",
    "level at bound": (
        "Every value is {bound:g} at {term:term} {levels:quoted}, which has no finite effect on "
        "the {scale} scale."
    ),
    "level left out": "It is left out, and the results concern the other levels only.",
    "level moved inside": "It is fitted as very nearly {bound:g}.",
    "repeats as plots": (
        "Only some treatments repeat within a block ({treatments}), so their rows are taken for "
        "separate plots. If they are subsamples, average them first."
    ),
    "nested factor": (
        "Each level of {factor:factor} occurs with one level of {parents:term}, so it is nested "
        "there, and is treated as blocks."
    ),
    "disconnected": (
        "The design is disconnected: factors {first!r} and {second!r} fall into {count} groups "
        "that share no level, so effects and predictions cannot be compared across the groups. "
        "Analyse each group alone, or add cells that link them."
    ),
    "unequal counts": (
        "Cells are averages of very unequal counts, from {least} to {most} rows, and this method "
        "weighs them equally, so p-values may be too small. If the rows are independent runs, set "
        "replicates='independent'."
    ),
    "coarse values": (
        "The values are tied, and coarse beside their error. Rounding alone then makes exact "
        "patterns, so a p-value may be far too small. Record more digits, or test a larger table."
    ),
    "roles assumed": (
        "This table assumes that every factor is a treatment, assigned to each row separately. If "
        "some rows share a block, a whole plot or a subject, its p-values can be far too small: "
        "name those groups in an Experiment."
    ),
    "named like blocks": (
        "By name, {names:list} may mark groups of rows that share an error. If so, and your frame "
        "is called data, pass {call}."
    ),
    "possible whole plots": (
        "If {factors[0]} was on whole plots, or subjects may differ in their response to it, pass "
        "{calls[0]}. If that holds for {factors[1]}, pass {calls[1]}."
    ),
    "arguments ignored": "{arguments} ignored, as {reason}.",
    "unconverged": "{what} did not converge. {advice}",
    # What a test of additivity allows for, and why there may be none.
    "noise allowed for": "The test allows for {found}.",
    "family scale": "Additivity is on the {family.scale} scale ({family.name}, {kind}).",
    "draws rounded": "The values lie on a grid of step {step:.3g}, so the null draws are rounded.",
    "differences tested": "It tests the differences along {found:factors}.",
    "untestable": "The table cannot be tested: {obstacle}.",
    "no F test": "The table cannot be tested. {cause}",
    "no p-value": "There is no p-value. {obstacle}",
    "responses untestable": "{count} of {total} responses cannot be tested: {obstacle}.",
    "simulations untestable": (
        "{count} of {total} simulated tables could not be tested, and count as not rejected. Check "
        "that sigma and the noise are not zero beside the means."
    ),
    "critical value of rounding": "No table can be tested by this critical value: {obstacle}.",
    "no product": (
        "The table cannot be tested: the row or the column effects are zero, or too few cells have "
        "counts, so there is no product to test. Use the result's X2 or G2."
    ),
    "no term testable": "No multiplicative term can be tested: {obstacle}.",
    "simulated instead": (
        "The closed form does not hold for so small a statistic; simulated instead."
    ),
    "coarse for null": (
        "The values are coarse beside their error, and rounding alone makes exact patterns, so "
        "this p-value may be too small. null='auto' allows for that."
    ),
    "undefined draws": (
        "The statistic is NaN in {count:,} of {total:,} null draws. A p-value or a critical value "
        "rests on the others alone. Make it return a number for every table."
    ),
    "main effects gone": (
        "The table's main effects are gone, as after AdditiveResidualizer, and {method!r} looks "
        "for interaction that follows them, so it may miss even a large one. Test the table before "
        "they are removed, or leave method='auto'."
    ),
    "null of a shape": (
        "The null of {method!r} depends on the fitted effects under {argument}, so a shape gives "
        "only a rough one, and a cautious critical value. Pass the table."
    ),
    "small is extreme": (
        "Small values of the {method!r} statistic are the extreme ones, so a selector that ranks "
        "statistics keeps the wrong columns. Leave score='auto'."
    ),
    "steps against replicates": (
        "Each F ratio tests all that the earlier terms leave, against the replicates."
    ),
    "every step significant": "Every step tried is significant, so there may be more terms.",
    "power at end": (
        "The likelihood still rises at power {power:.0f}, the end of the search. A power does "
        "little where the values vary little beside their distance from zero."
    ),
    "ranks capped": (
        "The chosen ranks {chosen} touch max_components, and {beyond} fit clearly better. Raise "
        "max_components."
    ),
    # What qualifies the answer of a report.
    "fixed interaction": "The effect of {factor:factor} depends on {found}: they interact.",
    "random interaction": "The differences vary with {found}, and the errors allow for that.",
    "no dependence": "There is no sign that the differences depend on {others}.",
    "dependence unknown": (
        "The design has too few df to tell whether the differences depend on {others}."
    ),
    "without outlier": "What follows is without the outlier at ({cell:cell}).",
    "without outliers": "What follows is without the outliers.",
    "value kept": "It was kept.",
    "interaction unplaced": "There is interaction that these runs cannot place ({pvalue:p}).",
    "cells absent": (
        "Some cells are absent{lack}, so these means assume that the model holds there."
    ),
    "linked levels only": "Only levels that are linked through shared ones can be compared.",
    "numbers as levels": "This takes each number for a level; a surface may show far more.",
    "errors added": "The data show an error of {found:terms}, which was added.",
    "intervals protected": "The intervals allow for unequal variances{how}.",
    "variances allowed for": "The F tests and standard errors allow for that.",
    "one variance assumed": "The F tests and standard errors assume one error variance.",
    "better scale": "The errors would be nearer to normal, and to one size, for {found}.",
    "residuals sound": "The residuals show no {outlier}, noisy level or need of another scale.",
    "residuals unchecked": "The residuals could not be checked.",
    # What the estimators meet in fit and in new rows.
    "data erased": (
        "The fit erases the data: with every axis in one term, all residuals are zero. Choose a "
        "lower order."
    ),
    "new level thin": (
        "{count} row(s) are in a new level or cell with as few as {fewest:.0f} value(s), so its "
        "effect is uncertain, and depends on which rows are passed. Transform all the rows of a "
        "new level together."
    ),
    "confound missing": "Found unknown values: {role} {names} is missing in {count} row(s).",
    "factor unused": (
        "Factor {names:quoted} is in no term, so it is neither fitted nor protected: the other "
        "factors remove whatever they share with it. To keep its effect, move it from factors to "
        "preserve."
    ),
    "covariate constant": (
        "Covariate {names:quoted} is constant in fit, or in the rows where a column has values, so "
        "it gets slope zero there. Drop it, or add rows in which it varies."
    ),
    "curve over gap": (
        "Column {columns:quoted} has no values over a stretch of {covariate!r}, so its curve is "
        "unknown there, and new rows in that stretch can come out far off. Fit such a column on "
        "its own rows, or leave {covariate!r} out of smooth."
    ),
    "column determined": (
        "The factors and covariates determine column {names:quoted}, which so comes back as zeros. "
        "Drop it, or leave out the confound that it repeats."
    ),
    "unknown effects": "Found unknown effects, with no value in fit: {effects}.",
    "factor no label": (
        "Factor {factor!r} looks like an identifier or a measurement: {cause}. Drop an identifier, "
        "and name a measurement in covariates. If these are labels all the same, make the column "
        "categorical."
    ),
    "measurements as factors": (
        "Columns of X that look like measurements are read as factors, so new values predict NaN. "
        "Name them in covariates, beside a factor, or use LinearRegression."
    ),
    "no coefficients": (
        "coef_ is empty, as this model holds no product of effects. It is not one weight per "
        "feature: give a selector importance_getter='feature_importances_'."
    ),
    "cells unseen": (
        "{count} cell(s) of each sample lie in a level that had no data in fit, so they come back "
        "as NaN. Drop that level, or fit samples that have it."
    ),
    "rows NaN": "They come back as NaN.",
    "effect stays": "Its effect stays there.",
    "known effects only": "Only the effects that were learnt apply there.",
    "no residual df": (
        "The factors and covariates leave no residual degrees of freedom in {count} rows, so their "
        "effects cannot be told from the data. Remove fewer confounds, or add rows."
    ),
    "preserved confounded": (
        "Preserved {names:quoted} is confounded with what is removed: the factors and covariates "
        "determine it, or one of its classes, so the data cannot tell the two effects apart. Add "
        "rows in which it varies within a level, or do not preserve it. If its numbers are "
        "amounts, name it in covariates too, which gives it one slope."
    ),
    # What a permutation test, a conditional score or a test of features rests on.
    "target missing": "y is missing in {count} of {total} rows, which are left out.",
    "learner additive": (
        "The learner's prediction is exactly additive, so only the products of pairs were tested. "
        "A linear learner cannot propose an interaction: use trees or a kernel method."
    ),
    "target additive": (
        "Nothing could be tested: y is exactly additive on these rows, or the features merely "
        "repeat each other. Check that y holds observed values, and not a model's."
    ),
    "classes as amounts": (
        "The {count} whole numbers in y were read as amounts, as for ratings. If they number "
        "classes, this result depends on their order: test one against the rest, as in {call}."
    ),
    "nothing left of target": "The confounds leave nothing of y, so the score is NaN.",
    "class determined": (
        "A class is absent, or the confounds tell it from the others in every row, so the score is "
        "NaN."
    ),
    "fewer confounds": "Use fewer folds, drop a confound, or merge small levels.",
    "covariates lacking": "{found} row(s) lack a covariate, and were left out.",
    "folds pooled": (
        "The folds are too small for this score, so it is that of their pooled predictions."
    ),
    "guard decides": (
        "The score stands out among the draws, but the guard finds no clear correlation of y with "
        "the predictions beyond the confounds. The p-value is the guard's."
    ),
    "score blind": (
        "This score cannot answer: the draws do not vary, as when the model always predicts the "
        "commonest class. Leave scoring out."
    ),
    "little power": (
        "The confounds nearly determine y: a draw changes it {movement:.0%} as much as a free "
        "shuffle would, so the test has little power.{advice}"
    ),
    "link within groups": (
        "The predictions follow y inside the groups. Classes, ratings and counts trade all their "
        "values, which breaks that link too, so the p-value may be small although X does not tell "
        "the groups apart. To ask only that, give each group one value of y."
    ),
    "dependent within groups": (
        "{dependence}, also inside the groups, so a shuffle within them finds too much."
    ),
    "shuffle groups": "Leave shuffle out, and whole groups are the units.",
}
