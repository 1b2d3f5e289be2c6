"""Counts, heavy tails, hidden variances and limits, against SciPy and a smoother on a grid."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from grid_smoother import GRID, NOISE, RATE, SPREAD, hidden_path, on_a_grid
from scipy import optimize, stats
from scipy.special import expit

import enkbs
from enkbs import EnkbsWarning, InputError, Model

COUNT = 150
TRIALS = np.resize([1, 5, 20], COUNT)


class Contaminated:
    def __init__(self, x):
        self.parts = stats.norm(x, 0.2), stats.cauchy(x, 2)

    def pdf(self, y):
        return 0.9 * self.parts[0].pdf(y) + 0.1 * self.parts[1].pdf(y)

    def cdf(self, y):
        return 0.9 * self.parts[0].cdf(y) + 0.1 * self.parts[1].cdf(y)

    def rvs(self, random_state):
        usual, gross = (part.rvs(random_state=random_state) for part in self.parts)
        return np.where(random_state.random(usual.shape) < 0.1, gross, usual)


# The measurement, and its distribution given x and the trials.
KINDS = {
    "poisson": (
        {"value": "exp(x)", "distribution": "poisson"},
        lambda x, n: stats.poisson(np.exp(x)),
    ),
    "large counts": (
        {"value": "300*exp(x)", "distribution": "poisson"},
        lambda x, n: stats.poisson(300 * np.exp(x)),
    ),
    "negative binomial": (
        {"value": "4*exp(x)", "distribution": "negative_binomial", "dispersion": 3},
        lambda x, n: stats.nbinom(3, 3 / (3 + 4 * np.exp(x))),
    ),
    "binomial": (
        {"value": "1/(1 + exp(-x))", "distribution": "binomial", "trials": "tested"},
        lambda x, n: stats.binom(n, expit(x)),
    ),
    "student": (
        {"value": "x", "error": 0.3, "distribution": "student", "degrees": 3},
        lambda x, n: stats.t(3, x, 0.3),
    ),
    "contaminated": (
        {"value": "x", "error": 0.2, "distribution": "contaminated", "share": 0.1},
        lambda x, n: Contaminated(x),
    ),
    "variance": ({"value": 1, "error": "exp(x)"}, lambda x, n: stats.norm(1, np.exp(x))),
    "gaussian": ({"value": "x", "error": 0.3}, lambda x, n: stats.norm(x, 0.3)),
    "lognormal": (
        {"value": "exp(x)", "error": 0.3, "scale": "log"},
        lambda x, n: stats.lognorm(0.3, scale=np.exp(x)),
    ),
}


def hidden(measurement, **more):
    initial = {"x": {"mean": 0, "std": SPREAD}}
    return Model.from_equations(
        {"x": f"-{RATE}*x"}, NOISE, initial=initial, measurements={"y": measurement}, **more
    )


def case(kind, censored, count=COUNT):
    """The model, a record, and p(y | x) on the grid. A fifth at each end may be censored."""
    measurement, distribution = KINDS[kind]
    generator = np.random.default_rng(list(KINDS).index(kind))
    trials = np.resize(TRIALS, count)
    y = distribution(hidden_path(generator, count), trials).rvs(random_state=generator)
    given = distribution(GRID, trials[:, None])
    whole = hasattr(given, "pmf")
    likelihoods = given.pmf(y[:, None]) if whole else given.pdf(y[:, None])
    cells = y.astype(object)
    if censored:
        low, high = np.quantile(y, [0.2, 0.8], method="lower")
        cells[y < low], cells[y > high] = f"<{low}", f">{high}"
        likelihoods = np.where(y[:, None] < low, given.cdf(low - whole), likelihoods)
        likelihoods = np.where(y[:, None] > high, 1 - given.cdf(high), likelihoods)
    record = pd.DataFrame({"time": np.arange(count), "y": cells, "tested": trials})
    return hidden(measurement), record, likelihoods


def misses(result, likelihoods):
    """The RMS error of the smoother in exact spreads, that of its spread, and of the likelihood."""
    mean, std, total = on_a_grid(likelihoods)
    found = result.sel(variable="x")
    return (
        np.sqrt(np.mean(((found["smoother_mean"].values - mean) / std) ** 2)),
        np.sqrt(np.mean(np.log(found["smoother_std"].values / std) ** 2)),
        abs(float(result["log_likelihood"]) - total),
    )


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["enkbs", "particles"])
def test_the_smoother_agrees_with_one_on_a_grid(kind, censored, method):
    model, record, likelihoods = case(kind, censored, 60 if method == "particles" else COUNT)
    result = enkbs.smooth(model, record, method=method)
    assert np.all(np.less(misses(result, likelihoods), (0.2, 0.15, 1.5)))


@pytest.mark.parametrize("kind", KINDS)
def test_each_value_has_a_standard_normal_place_in_its_own_distribution(kind):
    model, record, _ = case(kind, censored=True, count=1500)
    places = enkbs.smooth(model, record, filter_only=True)["innovation"].values.ravel()
    assert stats.kstest(places, "norm").pvalue > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulation_draws_from_the_distribution(kind):
    measurement, distribution = KINDS[kind]
    model = Model.from_equations({"x": 0}, 0, initial={"x": 0.5}, measurements={"y": measurement})
    inputs = pd.DataFrame({"time": [0], "tested": [7]}) if model.inputs else None
    drawn = enkbs.simulate(model, 4000, 1, inputs=inputs)["measurements"].values.ravel()
    limits = np.quantile(drawn, [0.02, 0.3, 0.7, 0.98], method="lower")
    shares = (drawn[:, None] <= limits).mean(axis=0)
    np.testing.assert_allclose(shares, distribution(0.5, 7).cdf(limits), atol=0.025)


@pytest.mark.parametrize("spread", [0, 1e-3, 0.02, 1, 20])
@pytest.mark.parametrize("count", [0, 3, 10**6])
def test_one_count_is_taken_in_exactly_however_sharp(spread, count):
    start = {"x": {"mean": np.log(count + 2), "std": spread}}
    model = Model.from_equations(
        {"x": 0}, 0, initial=start, measurements={"y": KINDS["poisson"][0]}
    )
    record = pd.DataFrame({"time": [0, 1], "y": [count, None]})
    result = enkbs.smooth(model, record, check=False, members=20_000)  # so next to no inflation
    reach = min(spread, 1e-3 if count > 3 else np.inf)
    x = np.log(count + 2) + reach * np.linspace(-12, 12, 200_001)
    weights = stats.poisson.pmf(count, np.exp(x.clip(max=50)))
    if spread:
        weights *= stats.norm.pdf(x, np.log(count + 2), spread) * 24 * reach
    mean = np.average(x, weights=weights)
    std = np.sqrt(np.average((x - mean) ** 2, weights=weights))
    assert float(result["log_likelihood"]) == pytest.approx(np.log(weights.mean()), abs=1e-4)
    assert result["filter_mean"].values[0, 0] == pytest.approx(mean, abs=1e-4 * std + 1e-9)
    assert result["filter_std"].values[0, 0] == pytest.approx(std, rel=1e-4, abs=1e-9)


def test_many_values_that_each_say_little_add_up():
    y = np.random.default_rng(0).random(20_000) < 0.01
    entry = {"value": "1/(1 + exp(-x))", "distribution": "binomial", "trials": 1}
    model = Model.from_equations(
        {"x": 0}, 0, initial={"x": {"mean": -4.6, "std": 0.3}}, measurements={"y": entry}
    )
    result = enkbs.smooth(
        model, pd.DataFrame({"time": np.arange(len(y)), "y": y}), filter_only=True
    )
    precision = 0.3**-2 + len(y) * y.mean() * (1 - y.mean())
    assert result["filter_std"].values[-1, 0] == pytest.approx(precision**-0.5, rel=0.05)


def test_a_fit_without_noise_is_the_maximum_likelihood_with_its_curvature():
    time = np.arange(40.0)
    y = stats.nbinom.rvs(4, 4 / (4 + 60 * np.exp(-0.1 * time)), random_state=1)
    model = Model.from_equations(
        {"N": "-k*N"},
        0,
        {"k": {"guess": 0.5, "min": 0}, "N0": {"guess": 5, "min": 0}, "d": {"guess": 1}},
        {"N": "N0"},
        measurements={"y": {"value": "N", "distribution": "negative_binomial", "dispersion": "d"}},
    )

    def cost(p):
        return -stats.nbinom.logpmf(y, p[2], p[2] / (p[2] + p[1] * np.exp(-p[0] * time))).sum()

    best = optimize.minimize(cost, [0.1, 60, 4], method="Nelder-Mead", tol=1e-9)
    steps = np.diag(1e-3 * best.x)
    curvature = [
        [sum(s * r * cost(best.x + s * a + r * b) for s in (1, -1) for r in (1, -1)) for a in steps]
        for b in steps
    ] / np.outer(2e-3 * best.x, 2e-3 * best.x)
    fitted = enkbs.fit(model, pd.DataFrame({"time": time, "y": y}))
    errors = np.sqrt(np.linalg.inv(curvature).diagonal())
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose((fitted.table["estimate"] - best.x) / errors, 0, atol=0.02)
    np.testing.assert_allclose(fitted.table["std_error"], errors, rtol=0.02)


def test_counts_work_with_localization_causality_and_discovery():
    names = [f"x{i}" for i in range(12)]
    model = Model.from_equations(
        {name: f"-{RATE}*{name}" for name in names},
        NOISE,
        initial={name: {"std": SPREAD} for name in names},
        measurements={
            f"y{name}": {"value": f"exp({name})", "distribution": "poisson"} for name in names
        },
    ).with_coordinates(np.arange(12))
    _, record, likelihoods = case("poisson", censored=False)
    wide = record.assign(**{f"y{name}": record["y"] for name in names})
    local = enkbs.smooth(model, wide, radius=0.4, members=60).isel(variable=[5])
    assert np.all(
        np.less(misses(local.assign_coords(variable=["x"]), likelihoods)[:2], (0.35, 0.2))
    )

    model, record, _ = case("large counts", censored=False, count=600)
    influence = enkbs.causal_influence(model, record, causes=["x"])
    assert influence["aci"].mean() > influence["aci_noise_floor"]
    guess = Model.from_equations({"x": 0}, NOISE, measurements={"y": KINDS["large counts"][0]})
    found = enkbs.discover(guess, record, library=2).history
    assert found["selected"][-1, 0].values.tolist() == [False, True, False]
    assert abs(found["coefficients"][-1, 0, 1] + RATE) < 3 * found["std_error"][0, 1]


@pytest.mark.parametrize("bounds", [{"C": {"min": 0}}, {}])
def test_a_wide_start_on_a_log_scale_may_have_members_that_are_not_positive(bounds):
    model = Model.from_equations(
        {"C": 0},
        0,
        initial={"C": {"mean": 10, "std": 10}},
        bounds=bounds,
        measurements={"y": {"value": "C", "error": 0.1, "scale": "log"}},
    )
    result = enkbs.smooth(model, pd.DataFrame({"time": [0, 1], "y": [2.0, None]}))
    assert result["filter_mean"].values[0, 0] == pytest.approx(2.03, abs=0.04)
    assert result["filter_std"].values[0, 0] == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("value", ["x*x", "c*x"])
def test_a_factor_of_a_rate_that_may_be_negative_stays_so(value):
    entries = {"y": {"value": value, "distribution": "poisson"}}
    start = {"x": {"mean": -2, "std": 1}}
    model = Model.from_equations({"x": 0}, 0, {"c": -2}, start, measurements=entries)
    result = enkbs.smooth(model, pd.DataFrame({"time": [0, 1], "y": [4, None]}), check=False)
    assert result["filter_mean"].values[0, 0] == pytest.approx(-2, abs=0.25)


def test_a_negative_reading_of_a_bounded_variable_is_only_an_error_of_measurement():
    model = Model.from_equations(
        {"x": "1 - x"},
        "0.3*sqrt(x)",
        initial={"x": 1},
        bounds={"x": {"min": 0}},
        measurements={"x": {"error": 1}},
    )
    result = enkbs.smooth(model, pd.DataFrame({"time": [0, 1, 2], "x": [1, -0.3, 2]}))
    assert (result["smoother_mean"] > 0.8).all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_file_keeps_the_distribution(kind, tmp_path):
    model = hidden(KINDS[kind][0] | {"total": kind == "poisson"})
    enkbs.save_model(model, tmp_path / "model.yaml")
    again = enkbs.load_model(tmp_path / "model.yaml")
    assert (again.measurements, again.inputs) == (model.measurements, model.inputs)


@pytest.mark.parametrize(
    ("entry", "values", "message"),
    [
        ({"distribution": "poison"}, [1, 2], "Did you mean 'poisson'"),
        ({"distribution": "poisson", "error": 1}, [1, 2], "take no `error`"),
        ({"distribution": "student", "error": 1}, [1, 2], "needs `degrees`"),
        ({"distribution": "student", "error": 0, "degrees": 3}, [1, 2], "so not 0"),
        ({"error": 1, "degrees": 3}, [1, 2], "goes with `distribution: student`"),
        ({"distribution": "negative_binomial", "dispersion": -1}, [1, 2], "must be above 0"),
        ({"distribution": "poisson"}, [1, 2.5], "2.5 at t = 1, but a count is a whole number"),
        ({"distribution": "poisson"}, [1, "<0"], "not negative"),
        ({"distribution": "binomial", "trials": 3}, [1, 4], "more than its trials"),
        ({"distribution": "binomial", "trials": "n"}, [1, 1], "needs the input n"),
        ({"distribution": "poisson", "total": "weekly"}, [1, 2], "true or false"),
        ({"distribution": "poisson", "total": True}, [1, 2], "covers no time"),
        ({"error": 0}, [1, "<2"], "is a limit, and a censored value needs an error"),
        ({"value": 0, "error": 1}, [1, 2], "has no variable in it"),
    ],
)
def test_what_cannot_be_meant_is_refused(entry, values, message):
    with pytest.raises(InputError, match=message):
        model = hidden({"value": "1/(1 + exp(-x))"} | entry)
        enkbs.smooth(model, pd.DataFrame({"time": [0, 1], "y": values}))


@pytest.mark.parametrize(
    ("cell", "gaussian", "count"),
    [
        ("<5", (5, -1), (4, -1)),
        ("<= 5", (5, -1), (5, -1)),
        ("≥5", (5, 1), (5, 1)),
        (">5", (5, 1), (6, 1)),
        (">9999", (9999, 1), (10000, 1)),
    ],
)
def test_a_limit_is_read_with_its_side(cell, gaussian, count, tmp_path):
    (tmp_path / "a.csv").write_text(f"time,y\n1,{cell}\n0,7\n2,8\n", encoding="utf-8")
    for kind, expected in (("gaussian", gaussian), ("poisson", count)):
        record = enkbs.read_observations(tmp_path / "a.csv", hidden(KINDS[kind][0]))
        assert (record["state"].values[1, 0], record["censored"].values[1, 0, 0]) == expected


def test_the_papers_methods_refuse_a_limit():
    model, record, _ = case("gaussian", censored=True)
    with pytest.raises(InputError, match="censored values"):
        enkbs.smooth(model, record, method="exact")


def test_the_coal_mine_record():
    """The check figures are from a separate prototype."""
    fitted = enkbs.fit(ROOT / "examples/coal.yaml", ROOT / "examples/coal.csv")
    assert fitted.log_likelihood == pytest.approx(-175.34, abs=0.1)
    np.testing.assert_allclose(fitted.table.iloc[0, :2], [0.139, 0.047], atol=0.003)
    result = enkbs.smooth(fitted.model, ROOT / "examples/coal.csv").sel(time=[1851, 1900, 1962])
    np.testing.assert_allclose(result["smoother_mean"][:, 0], [1.165, 0.030, -0.679], atol=0.02)
    np.testing.assert_allclose(result["smoother_std"][:, 0], [0.254, 0.255, 0.421], atol=0.01)


def test_a_count_that_the_model_rules_out_is_not_passed_over():
    entry = {"value": "x", "distribution": "poisson"}
    model = Model.from_equations({"x": 0}, 0, initial={"x": 0}, measurements={"y": entry})
    record = pd.DataFrame({"time": [0, 1, 2], "y": [0, 0, 0]})
    assert float(enkbs.smooth(model, record)["log_likelihood"]) == pytest.approx(0, abs=1e-12)
    with pytest.warns(EnkbsWarning, match="contradicts"):
        enkbs.smooth(model, record.assign(y=[0, 3, 0]))
