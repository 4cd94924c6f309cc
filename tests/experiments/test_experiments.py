"""Blocks, error strata, trends and the AMMI table, against statsmodels and NumPy."""

import io
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from dense import Dense, indicators
from designs import ROLES, crossed, experiment, with_data
from helpers import centre, rank_one
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import orth
from statsmodels.stats.anova import AnovaRM

import skadditive as sa
from skadditive import Experiment, UntestableWarning, anova

# Each tested term: the terms that it is adjusted for, and its error.
TESTS = {
    "blocks": {"gen": ("block", "residual")},
    "latin": {"gen": ("row col", "residual")},
    "alpha": {"gen": ("rep:block", "residual")},
    "sites": {
        "env": ("gen", "env:rep"),
        "gen": ("env:rep", "residual"),
        "gen:env": ("env:rep gen", "residual"),
    },
    "split": {
        "gen": ("block nitro", "block:gen"),
        "nitro": ("block:gen", "residual"),
        "gen:nitro": ("block:gen nitro", "residual"),
    },
    "strip": {
        "gen": ("rep:nitro", "rep:gen"),
        "nitro": ("rep:gen", "rep:nitro"),
        "gen:nitro": ("rep:gen rep:nitro", "residual"),
    },
    "subjects": {
        "group": ("visit", "subject"),
        "visit": ("subject", "residual"),
        "group:visit": ("subject visit", "residual"),
    },
}


def ols(data, terms, covariate=False, extra=()):
    groups = [data.groupby(term.split(":")).ngroup() for term in terms]
    columns = [np.eye(g.max() + 1)[g] for g in groups] + ([data[["x"]]] if covariate else [])
    return sm.OLS(
        data.y.to_numpy(), orth(np.column_stack([np.ones(len(data)), *columns, *extra]))
    ).fit()


def key(term):
    return term if term == "residual" else tuple(term.split(":"))


@pytest.mark.parametrize("lost, covariate", [(0, False), (3, False), (2, True)])
@pytest.mark.parametrize("name", ROLES)
def test_each_term_meets_its_own_error(rng, name, lost, covariate):
    trial = experiment(name, rng, lost, covariate)
    data, result = trial.data, anova(trial, ss_type=2, equal_var=True)
    blocks = [":".join(np.atleast_1d(block)) for block in trial.blocks]
    full = ols(data, [*blocks, ":".join(trial.factors)], covariate)
    assert (result.error_variance, result.df_error) == pytest.approx((full.scale, full.df_resid))
    random = [error for _, error in TESTS[name].values() if error != "residual"]

    def columns(terms):
        fixed = [indicators(data, t.split(":")) for t in (*blocks, *terms) if t not in random]
        return np.column_stack([np.ones(len(data)), *fixed, *[data.x] * covariate])

    dense = Dense(data, columns(TESTS[name]), [term.split(":") for term in random])
    for term, (others, error) in TESTS[name].items():
        small, large = (ols(data, [*others.split(), *more], covariate) for more in ([], [term]))
        df, df_error, variance = small.df_resid - large.df_resid, full.df_resid, full.scale
        if error != "residual":
            rest = ols(
                data, [*(b for b in blocks if b != error), ":".join(trial.factors)], covariate
            )
            df_error = rest.df_resid - full.df_resid
            variance = (rest.ssr - full.ssr) / df_error
        ratio = (small.ssr - large.ssr) / df / variance
        assert result.error_source[key(term)] == key(error)
        if random and lost:
            beside = [t for t in TESTS[name] if not set(term.split(":")) <= set(t.split(":"))]
            ratio = dense.wald(columns(beside), columns([*beside, term]))
            assert result.statistic[key(term)] == pytest.approx(ratio, rel=1e-4)
            assert result.df_denominator[key(term)] == pytest.approx(df_error, rel=0.25)
        else:
            assert result.sum_of_squares[key(term)] == pytest.approx(small.ssr - large.ssr)
            assert result.statistic[key(term)] == pytest.approx(ratio)
            assert result.pvalue[key(term)] == pytest.approx(stats.f.sf(ratio, df, df_error))
    assert ("approximate" in str(result)) == bool((random and lost) or name == "strip")
    if covariate:
        without = ols(data, [*blocks, ":".join(trial.factors)])
        ratio = full.compare_f_test(without)[0]
        if random:
            ratio = dense.wald(dense.X[:, :-1], dense.X)
        assert result.statistic["x",] == pytest.approx(ratio, rel=1e-4)


def test_two_within_factors_agree_with_repeated_measures_anova(rng):
    trial = experiment("strip", rng)
    expected = AnovaRM(trial.data, "y", "rep", ["gen", "nitro"]).fit().anova_table["Pr > F"]
    assert_allclose([anova(trial).pvalue[key(term)] for term in expected.index], expected)


@pytest.mark.filterwarnings("ignore:The (rows within|levels of)")
@pytest.mark.parametrize("name", ["split", "subjects"])
def test_with_no_effect_each_pvalue_is_uniform(rng, name):
    tables = [anova(experiment(name, rng, effects=0)) for _ in range(150)]
    for term in TESTS[name]:
        assert stats.kstest([table.pvalue[key(term)] for table in tables], "uniform").pvalue > 0.005


@pytest.mark.parametrize("seed", range(3))
def test_renumbering_blocks_and_shuffling_rows_change_nothing(seed):
    rng = np.random.default_rng(seed)
    trial = experiment("sites", rng, lost=seed)
    data = trial.data.assign(
        y=trial.data.y + 12 * rank_one(rng, (4, 6))[trial.data.env, trial.data.gen]
    )
    numbers = np.array([rng.permutation(3) for _ in range(4)])
    other = data.assign(rep=numbers[data.env, data.rep]).sample(frac=1, random_state=seed)
    nested = other.assign(rep=other.rep + 3 * other.env)
    first, *rest = (
        sa.analyze(*args)
        for args in (
            [with_data(trial, data)],
            [with_data(trial, other)],
            [with_data(trial, pl.from_pandas(other))],
            [nested[["gen", "env", "rep"]], nested.y],
        )
    )
    for report in rest:
        assert (report.cause, report.n_components) == (first.cause, first.n_components)
        assert report.pvalue == pytest.approx(first.pvalue)
        assert_allclose(list(report.anova.statistic.values()), list(first.anova.statistic.values()))
    assert "rep occurs with one level of env" in str(rest[-1])


def test_the_ammi_table_has_a_row_per_axis_and_its_error_from_the_plots(rng):
    cells = (
        30
        + rng.normal(size=(12, 6, 1)) / 50
        + (9 * rank_one(rng, (12, 6)) + 5 * rank_one(rng, (12, 6)))[..., None]
    )
    plots = cells + rng.normal(size=(6, 3)) + 0.4 * rng.normal(size=(12, 6, 3))
    data = crossed(gen=12, env=6, rep=3).assign(y=plots.ravel())
    trial = Experiment(data, "y", ["gen", "env"], blocks=[("env", "rep")])
    squares = 3 * np.linalg.svd(centre(plots.mean(axis=2)))[1] ** 2
    variance = (centre(plots, [0, 2]) ** 2).sum() / 132
    result = anova(trial, n_components=2)
    assert_allclose([result.sum_of_squares[f"axis {k}"] for k in (1, 2)], squares[:2], rtol=1e-6)
    assert (result.error_variance, result.df["axis 1"]) == pytest.approx((variance, 15))
    df = [(11 - k) * (5 - k) for k in range(3)]
    expected = [stats.f.sf(squares[k:].sum() / df[k] / variance, df[k], 132) for k in range(3)]
    assert sa.select_components(trial).n_components == 2
    steps = sa.select_components(trial, equal_var=True)
    assert_allclose(steps.pvalues[:3], expected, rtol=1e-4)
    assert steps.n_components == 2 and result.pvalue["remainder"] == pytest.approx(
        expected[2], rel=1e-4
    )
    assert sa.nonadditivity_test(trial).pvalue == pytest.approx(expected[0])


def test_averaged_repeats_expose_terms_that_fit_noise(rng):
    data = crossed(gen=12, env=8, rep=2).assign(y=rng.normal(size=192))
    averaged = partial(anova, data[["gen", "env"]], data.y, replicates="average")
    text = " ".join(str(averaged(n_components=5, n_resamples=9)).split())
    assert "repeats that were averaged imply" in text
    assert "imply" not in str(averaged())


def test_a_split_plot_without_replicates_tests_what_it_can(rng):
    data = crossed(gen=3, nitro=4).assign(y=rng.normal(size=12))
    with pytest.warns(UntestableWarning, match="gen cannot be tested"):
        result = anova(
            Experiment(data.assign(plot=data.gen), "y", ["gen", "nitro"], blocks=["plot"])
        )
    assert np.isnan(result.pvalue["gen",]) and "no error of its own" in " ".join(
        str(result).split()
    )
    assert result.pvalue["nitro",] == pytest.approx(
        anova(data[["gen", "nitro"]], data.y).pvalue["nitro",]
    )


def test_a_contrast_confounded_with_blocks_is_tested_between_them(rng):
    data = crossed(rep=4, a=2, b=2).eval("half = (a + b) % 2").assign(y=rng.normal(size=16))
    result = anova(Experiment(data, "y", ["a", "b"], blocks=["rep", ("rep", "half")]))
    means = data.groupby(["half", "rep"]).y.mean().unstack().to_numpy()
    assert result.pvalue["a", "b"] == pytest.approx(stats.ttest_rel(*means).pvalue)


def test_subsamples_are_averaged_within_their_blocks_only(rng):
    trial = experiment("split", rng)
    twice = pd.concat([trial.data.assign(y=trial.data.y + shift) for shift in (-1, 1)])
    assert anova(with_data(trial, twice)).pvalue == pytest.approx(anova(trial).pvalue)
    kept = anova(with_data(trial, twice), replicates="independent", equal_var=True)
    assert kept.df_error == 27 + 48


def test_with_one_treatment_additivity_is_that_of_treatments_and_blocks(rng):
    for name, columns in ("blocks", ["gen", "block"]), ("latin", ["gen", "row", "col"]):
        trial = experiment(name, rng)
        for function, field in (
            (partial(sa.nonadditivity_test, random_state=0), "pvalue"),
            (sa.box_cox, "power"),
            (sa.analyze, "pvalue"),
        ):
            expected = getattr(function(trial.data[columns], trial.data.y), field)
            assert getattr(function(trial), field) == pytest.approx(expected)


def test_every_entry_point_takes_an_experiment(rng):
    trial = experiment("sites", rng, covariate=True)
    full = ols(trial.data, ["env:rep", "gen:env"], True)
    assert sa.NonadditivityTest().fit(trial).pvalue_ == sa.anova(trial).pvalue["gen", "env"]
    tester = sa.NonadditivityTest("pure_error").fit(trial)
    assert tester.pvalue_ == pytest.approx(
        full.compare_f_test(ols(trial.data, ["env:rep", "gen"], True))[1]
    )
    assert tester.transform(trial).equals(trial.data)
    for interaction in "none", "tukey", "multiplicative":
        model = sa.InteractionRegressor(interaction).fit(trial)
        assert model.slopes_["x"] == pytest.approx(2, abs=0.4) and model.predict(trial).shape == (
            72,
        )
    plain = with_data(experiment("sites", rng), trial.data)
    means = trial.data.groupby(["gen", "env"]).y.mean().unstack().to_numpy()
    assert_allclose(sa.to_table(plain).values, means)
    assert sa.diagnose_structure(plain).model == sa.diagnose_structure(means).model
    own, of_means = (
        sa.partition_contrast(X, factor=1, contrast=[1, -1, 0, 0]).sum_of_squares
        for X in (plain, means)
    )
    assert own["contrast", "gen"] == pytest.approx(3 * of_means["contrast", 0])


@pytest.mark.parametrize("lost", [0, 3])
def test_trends_on_uneven_doses_agree_with_polynomial_regression(rng, lost):
    trial = experiment("split", rng, lost)
    data = trial.data.assign(nitro=np.array([0, 10, 25, 80])[trial.data.nitro])
    result = anova(with_data(trial, data), trends={"nitro": 2}, ss_type=2, equal_var=True)
    powers = [data.nitro / 80, (data.nitro / 80) ** 2]
    main = [ols(data, ["block:gen"], extra=powers[:k]) for k in range(3)]
    main.append(ols(data, ["block:gen", "nitro"]))
    slopes = [np.eye(3)[data.gen] * power.to_numpy()[:, None] for power in powers]
    crossing = [ols(data, ["block:gen", "nitro"], extra=slopes[:k]) for k in range(3)]
    crossing.append(ols(data, ["block:gen", "gen:nitro"]))
    for prefix, fits in ((), main), (("gen",), crossing):
        names = [(*prefix, f"nitro ({part})") for part in ("linear", "quadratic", "remaining")]
        # With lost plots, the mixed model recovers a little from between the whole plots.
        expected = -np.diff([fit.ssr for fit in fits])
        found = [result.sum_of_squares[n] for n in names]
        assert_allclose(found, expected, atol=0.02 * expected.sum() * bool(lost))
        assert {result.df[n] for n in names} == {1 + len(prefix)}
    with pytest.raises(ValueError, match="at most 3"):
        anova(trial, trends={"nitro": 4})
    with pytest.raises(ValueError, match="needs distinct numbers"):
        anova(
            with_data(trial, data.assign(nitro="N" + data.nitro.astype(str))), trends={"nitro": 1}
        )


def test_an_augmented_design_is_no_mistake(rng):
    rows = [(b, g) for b in range(5) for g in ["c1", "c2", "c3", *(f"n{b}{i}" for i in range(8))]]
    data = pd.DataFrame(rows, columns=["block", "gen"]).assign(y=rng.normal(size=55))
    expected = ols(data, ["block", "gen"]).scale
    assert anova(data[["block", "gen"]], data.y).error_variance == pytest.approx(expected)
    assert sa.analyze(
        Experiment(data, "y", ["gen"], blocks=["block"])
    ).error_variance == pytest.approx(expected)


@pytest.mark.parametrize(
    "roles, message",
    [
        ({"factors": ["Gen"]}, "Unknown column 'Gen'.*Did you mean 'gen'"),
        ({"blocks": [("block", "plot")]}, "Unknown column 'plot', named as a block"),
        ({"blocks": ["gen"]}, "'gen' is named as a factor and again as a block"),
        ({"covariates": ["y"]}, "'y' is named as the response and again as a covariate"),
        ({"blocks": ["block"], "weights": "block"}, "a block and again as the weights"),
    ],
)
def test_roles_that_cannot_be_are_named_with_the_columns(rng, roles, message):
    data = experiment("blocks", rng).data
    with pytest.raises(ValueError, match=message + ".*The columns are 'block', 'gen', 'x', 'y'"):
        Experiment(data, "y", **{"factors": ["gen"]} | roles)


def test_the_wrong_separator_is_named():
    data = pd.read_csv(io.StringIO("gen;block;y\na;1;2.5\n"))
    with pytest.raises(ValueError, match=r"wrong separator.*sep=';'"):
        Experiment(data, "y", ["gen"])


def test_subsamples_with_a_covariate_are_no_replicates(rng):
    plants = crossed(block=4, gen=5, plant=3).assign(x=rng.normal(size=60), y=rng.normal(size=60))
    result = sa.anova(sa.Experiment(plants, "y", ["gen"], blocks=["block"], covariates=["x"]))
    plots = plants.groupby(["block", "gen"], as_index=False).mean()
    expected = sm.stats.anova_lm(sm.formula.ols("y ~ C(block) + C(gen) + x", plots).fit(), typ=2)
    assert result.df_error == 11
    assert result.pvalue["gen",] == pytest.approx(expected["PR(>F)"]["C(gen)"])


def test_a_covariate_that_varies_within_subjects_keeps_their_rows(rng):
    visits = crossed(subject=8, week=4).eval("group = subject % 2").assign(y=rng.normal(size=32))
    result = sa.anova(
        sa.Experiment(visits, "y", ["group"], blocks=["subject"], covariates=["week"])
    )
    assert (result.df["week",], result.df_error) == (1, 23)
    assert result.error_source["group",] == ("subject",)


def test_doubtful_roles_are_mended_or_questioned(rng):
    data = experiment("sites", rng).data
    crossing = sa.anova(sa.Experiment(data, "y", ["gen", "env"], blocks=["rep"]))
    nested = sa.anova(sa.Experiment(data, "y", ["gen", "env"], blocks=[("env", "rep")]))
    for term in ("gen",), ("gen", "env"):  # the labels of the blocks start again at each site
        assert crossing.pvalue[term] == pytest.approx(nested.pvalue[term])
    aliased = sa.Experiment(data.assign(x=2.0 * data.gen), "y", ["gen", "env"], covariates=["x"])
    assert "Leave it out of the covariates" in " ".join(str(sa.anova(aliased)).split())


def test_calls_that_cannot_use_an_experiment_say_so(rng):
    square = experiment("latin", rng)
    with pytest.raises(ValueError, match="cannot use the roles in an Experiment"):
        sa.AdditiveResidualizer().fit(square)
    with pytest.raises(ValueError, match="no environments to compare them in"):
        sa.stability(square, factor="gen")
