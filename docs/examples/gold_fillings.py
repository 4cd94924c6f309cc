"""
Gold fillings
=============

Do dentist, method and type of gold act additively on the hardness of a filling?
"""

from sklearn.pipeline import make_pipeline

from skadditive import (
    AdditiveResidualizer,
    Tucker3Decomposer,
    analyze,
    datasets,
    nonadditivity_test,
)

table = datasets.load_gold_fillings().labelled_table
report = analyze(table)
print(report)
figure = report.plot()

# The default test allows for a noisy level, and finds nothing. The published tests assume one
# variance, and two of them reject.
print("\nThe three tests of Marasinghe and Boik, one by one:")
for method in "harter_lum", "marasinghe_boik", "likelihood_ratio":
    print(" ", nonadditivity_test(table, method=method))

pipeline = make_pipeline(AdditiveResidualizer(), Tucker3Decomposer(1)).fit(table)
print(f"\nOne Tucker3 term holds {pipeline.score(table):.0%} of the three-factor interaction:")
for factor, levels, scores in zip(table.factors, table.levels, pipeline[-1].loadings_, strict=True):
    pairs = zip(levels, scores[:, 0], strict=True)
    print(f"  {factor:8}", "  ".join(f"{level}: {score:+.2f}" for level, score in pairs))
