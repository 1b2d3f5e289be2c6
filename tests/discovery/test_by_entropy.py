import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space

import enkbs
from enkbs import InputError, Model
from enkbs.assimilation.problem.problem import Problem
from enkbs.base.settings import Search, Settings
from enkbs.discovery.by_entropy import Discovery
from enkbs.discovery.constraints import Constraints, energy
from enkbs.discovery.estimation import estimate
from enkbs.discovery.library import Library
from enkbs.discovery.statistics import causation_entropy, gram
from enkbs.noise.streams import MatlabStream, NumpyStream

MODEL = enkbs.lorenz84()
PATH = enkbs.simulate(MODEL, 20, 0.005, 1)
TIME, STATE = PATH["time"].values, PATH["state"].values
EVERY = np.ones(len(TIME) - 1, bool)


def test_terms_have_one_spelling():
    library = Library(MODEL, [1, "y*x", "y**2", "z * z*x", "sin( x )", "x - y", "x/(f + y)"])
    assert library.names == ["1", "x*y", "y^2", "x*z^2", "sin(x)", "(x-y)", "x/(f+y)"]
    assert [library.index(term) for term in ("x*y", "sin(1*x)", "-y + x")] == [1, 4, 5]
    assert Library(enkbs.dyad(), 2).names == ["1", "u", "v", "u^2", "u*v", "v^2"]


def test_a_model_is_written_in_its_library_and_back():
    library = Library(MODEL, 2)
    coefficients = library.coefficients_of(MODEL)
    assert coefficients[0].tolist() == [2, -0.25, 0, 0, 0, 0, 0, -1, 0, -1]
    for digits in (None, 17):
        built = library.build(coefficients, np.ones(3), digits)
        np.testing.assert_allclose(
            built.drift.at(0, STATE.T, built.values),
            MODEL.drift.at(0, STATE.T, MODEL.values),
            atol=1e-12,
        )


def test_energy_gives_the_papers_nine_constraints(paper):
    found = energy(Library(MODEL, paper.lorenz84.discovery.library))
    expected = "y:y^2|z:z^2|x:x*y|x:x*z|x:y^2 + y:x*y|x:z^2 + z:x*z|"
    expected += "x:y*z + y:x*z + z:x*y|y:y*z + z:y^2|y:z^2 + z:y*z"
    assert sorted(found) == sorted(f"{side} = 0" for side in expected.split("|"))


@given(st.integers(0, 10**6))
def test_any_model_under_the_energy_constraint_conserves_it(seed):
    random = np.random.default_rng(seed)
    terms = list(random.choice(["x^2", "y^2", "z^2", "x*y", "x*z", "y*z"], 5, replace=False))
    library = Library(MODEL, terms)
    free = null_space(Constraints(library, ["energy"]).matrix)
    theta, state = (
        (free @ random.standard_normal(free.shape[1])).reshape(3, 5),
        random.standard_normal((3, 4)),
    )
    assert abs(theta).max() > 0
    np.testing.assert_allclose(
        (state * (theta @ library.field.at(0, state, MODEL.values))).sum(0), 0, atol=1e-10
    )


@pytest.mark.parametrize("terms", [["1", "x", "y", "z", "x*y", "y^2"], ["1", "x*y", "y^2"]])
def test_causation_entropy_is_a_partial_correlation(terms):
    library = Library(MODEL, terms)
    ours = causation_entropy(gram(library, TIME, STATE, EVERY), library)
    features = library.field.along(TIME, STATE, MODEL.values)[:-1]
    for i, name in enumerate("xyz"):
        for j in range(1, len(terms)):
            others = np.delete(features, j, axis=1)
            others = others if name in terms else np.column_stack([others, STATE[:-1, i]])
            pair = np.column_stack([STATE[1:, i], features[:, j]])
            rho = np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1]
            assert ours[i, j] == pytest.approx(-np.log(1 - rho**2) / 2, rel=1e-5, abs=1e-9)


def test_the_estimate_is_constrained_weighted_least_squares():
    library, rows = Library(MODEL, 2), np.cumsum(np.random.default_rng(0).integers(1, 3, 2000))
    time, state = TIME[rows], STATE[rows]
    usable, kept = np.arange(1999) % 7 > 0, np.random.default_rng(1).random((3, 10)) < 0.8
    constraints = Constraints(library, ["energy", "2*x:1 - y:x = 1.5 + z:z"])
    kept |= constraints.required
    theta, noise = estimate(
        gram(library, time, state, usable), kept, constraints, np.full(3, 0.1), [1, 2]
    )

    weight = np.sqrt(np.diff(time))[usable, None]
    features = weight * library.field.along(time, state, MODEL.values)[:-1][usable]
    target = np.diff(state, axis=0)[usable] / weight
    assert noise == pytest.approx(
        [0.1, *np.sqrt(np.mean((target - features @ theta.T) ** 2, axis=0))[1:]]
    )
    assert constraints.matrix @ theta.ravel() == pytest.approx(constraints.target)
    assert not theta[~kept].any()
    design = block_diag(*(features / sigma for sigma in noise))[:, kept.ravel()]
    free = design @ null_space(constraints.matrix[:, kept.ravel()])
    assert np.linalg.lstsq(free, (target / noise).T.ravel() - design @ theta[kept])[
        0
    ] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("terms", "constraints", "cause"),
    [
        (["x*y", "y*x"], [], r"collinear: x\*y and y\*x"),
        (["x", "y", "z", "x - 2*y"], [], r"collinear .* x, y, \(x-2\*y\) is"),
        (["1", "z", "sin(x)^2", "cos(x)^2"], [], r"one of 1, sin\(x\)\^2, cos\(x\)\^2"),
        (["log(y)", "x"], [], r"log\(y\) is zero or not finite"),
        (
            2,
            ["z:z = 1", "x:x = 1", "x:x + y:y = 0", "y:y = 0"],
            "contradict each other: x:x = 1; x:x",
        ),
        (2, ["energy", "y:y^2 = 1"], r"y:y\^2 = 0; y:y\^2 = 1"),
        (2, ["x:x^3 = 0"], "not in the library"),
        (2, ["w:x = 0"], "no equation 'w'"),
        (2, ["enrgy"], "must be `energy`"),
        (2, ["x:x + = 0"], "equation:term"),
        (40, [], "at most"),
    ],
)
def test_a_bad_search_names_its_terms(terms, constraints, cause):
    with pytest.raises(InputError, match=cause):
        library = Library(MODEL, terms)
        Constraints(library, constraints)
        gram(library, TIME, STATE, EVERY)


@pytest.mark.parametrize(
    ("method", "stream"), [("enkbs", MatlabStream), ("enkbs", NumpyStream), ("exact", NumpyStream)]
)
def test_a_search_continues_from_its_artifact(method, stream, tmp_path):
    def search():
        terms = Search(
            library=["1", "x", "y", "z", "y^2", "z^2", "x*y", "x*z"], constraints=["energy"]
        )
        return Discovery(
            Problem(MODEL, PATH, ["y", "z"]),
            terms,
            Settings(method=method, members=10, scheme="paper"),
            stream(1),
        )

    enkbs.write_artifact(search().run(2), tmp_path / "block.nc")
    xr.testing.assert_identical(
        search().run(4, enkbs.read_artifact(tmp_path / "block.nc")), search().run(4)
    )


def test_missing_values_do_not_bias_the_noise():
    truth = Model.from_equations({"x": "-x", "y": "2*x - y"}, [1, 0.3])
    record = enkbs.simulate(truth, 200, 0.01, 1).drop_isel(time=range(500, 600))
    record["state"][::9, 1] = np.nan
    found = enkbs.discover(
        truth, record, observe=["y"], library=["x", "y"], iterations=3, select="entropy"
    )
    assert found.model.constant_noise[1, 0] == pytest.approx(0.3, rel=0.05)
