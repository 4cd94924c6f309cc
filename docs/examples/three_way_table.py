"""
A three-way table, from the question to the answer
==================================================

Five dentists made gold fillings by three methods from eight types of gold, one of each. Does the
hardness hold a three-factor interaction, and where does it lie?

There are three ways to choose ranks. `~skadditive.select_components` tests one product after
another: use it to claim how many terms an interaction has. `~skadditive.select_tucker_ranks`
lets each factor have a rank of its own, and compares the fits: use it to choose a description.
``Tucker3Decomposer("auto")`` keeps what stands out of the noise without any draws: use it inside
a pipeline, or on a large table.
"""

from sklearn.pipeline import make_pipeline

from skadditive import (
    AdditiveResidualizer,
    NonadditivityTest,
    Tucker3Decomposer,
    datasets,
    nonadditivity_test,
    select_components,
    select_tucker_ranks,
)
from skadditive.plot import JointPlotDisplay

table = datasets.load_gold_fillings().labelled_table

# %%
# The test comes first, where it sees the table itself. It finds no interaction, and says that one
# noisy method could make a plain test reject. It still gives the scores of the best product.

test = NonadditivityTest(n_resamples=499, random_state=0)
pipeline = make_pipeline(test, AdditiveResidualizer(), Tucker3Decomposer(2))
result = pipeline.fit(table)[0].result_
print(result)
for level, (score, low, high) in result.details["scores"]["dentist"].items():
    print(f"dentist {level}: {score:+.2f} ({low:+.2f} to {high:+.2f})")

# %%
# The published test assumes one variance, and rejects. Only replicates could tell whether that is
# an interaction or a noisy method.

print(f"Plain p = {nonadditivity_test(table, method='likelihood_ratio').pvalue:.3f}")

# %%
# The ranks, in each of the three ways.

residuals = pipeline[:2].transform(table)
print(
    "Terms that pass a test:",
    select_components(table, n_resamples=199, random_state=0).n_components,
)
print("Best ranks for their cost:", select_tucker_ranks(residuals).n_components)
print("Ranks above the noise:", Tucker3Decomposer("auto").fit(residuals).n_components_)

# %%
# Two components give the plots their two dimensions. The levels far from the origin carry the
# term.

figure = JointPlotDisplay.from_estimator(pipeline, table).figure_
