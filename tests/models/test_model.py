import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import enkbs
from enkbs import DivergenceError, InputError, Model
from enkbs.models.builtin import BUILT_IN
from enkbs.models.expressions import FUNCTIONS
from enkbs.pipeline.studies.specs import BUILT_IN_NAMES


def value(text, x=(0.3, 0.7, -0.4, 0.0, 0.9), **parameters):
    model = Model.from_equations({"x": text}, 1, parameters)
    return model.drift.at(2.0, np.array([x]), model.values)[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_matches_numpy(name):
    x = np.array([0.3, 0.7, -0.4, 0.0, 0.9])
    function = getattr(np, {"min": "minimum", "max": "maximum"}.get(name, name))
    arguments = [x, 0.5, 0.5][: FUNCTIONS[name]]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            value(f"{name}(x{', 0.5' * (len(arguments) - 1)})"), function(*arguments)
        )


@pytest.mark.parametrize(
    ("text", "expected"),
    [("-x^2", -9), ("2^x^2", 512), ("x**-1", 1 / 3), ("12/x/2", 2), ("1-x-1", -3), ("--x", 3),
     ("x^0.5", 3**0.5), ("x^0", 1), ("t*pi", 2 * np.pi), ("1e-1*x + .5", 0.8), ("−x²", -9)],
)  # fmt: skip
def test_precedence_and_spelling(text, expected):
    assert value(text, [3.0]) == pytest.approx([expected])


@given(
    st.recursive(
        st.sampled_from(["x", "1.7", "k"]),
        lambda inner: (
            st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
            | st.builds("-({})".format, inner)
        ),
    )
)
def test_arithmetic_rounds_exactly_as_python_does(text):
    assert value(text, [0.1], k=3.3)[0] == eval(text, {"x": 0.1, "k": 3.3})


def test_names_that_other_languages_reserve_are_ordinary():
    names = {"I": 2, "E": 3, "S": 5, "gamma": 7, "lambda": 11, "exp": 13, "θ": 17}
    assert value("*".join(names) + "*exp(0)", [0.0], **names) == [510510]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("__import__('os').system('true')", "not a function"), ("x.real", "found '.'"),
     ("x[0]", r"found '\['"),
     ("2 x", "operator"), ("x(1)", "Write \\*"), ("y", "'y' is not a variable"), ("(x", "the end"),
     ("", "the end"), ("sin(x, x)", "takes 1"), ("1e999", "too large"),
     ("x if x else x", "found 'if'"),
     ("(" * 500 + "x" + ")" * 500, "nested"), ("x+" * 20_000 + "x", "limit")],
    ids=range(13),
)  # fmt: skip
def test_anything_else_is_refused(text, cause):
    with pytest.raises(InputError, match=f"The equation of x.*{cause}"):
        value(text)


def test_a_long_sum_is_fine():
    assert value("+".join(["x"] * 3000), [1.0]) == [3000]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (({"t": "1"}, 1), "reserved"),
        (({"x": "1"}, 1, {"x": 2}), "used twice"),
        (({"x": "1", "y": "1"}, {"x": 1}), "no amplitude for y"),
        (({"x": "1"}, [1, 2]), "shape"),
        (({"x": "1"}, 1, {"a": "nan"}), "parameter a"),
        (({"x": "1"}, 1, {}, {"x": {"sd": 1}}), "Did you mean 'std'"),
        (({"x": "1"}, 1, {}, {"x": {"std": -1}}), "negative"),
    ],
)
def test_a_bad_model_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Model.from_equations(*arguments)


@pytest.mark.parametrize(
    ("model", "drift"), [(enkbs.lorenz96(7), oracle.lorenz96), (enkbs.dyad(), oracle.dyad)]
)
def test_built_in_drifts(model, drift):
    state = np.random.default_rng(0).standard_normal((len(model.variables), 5))
    np.testing.assert_allclose(model.drift.at(0, state, model.values), drift(state, 0))


def test_the_config_knows_the_built_in_names():
    assert set(BUILT_IN_NAMES) == set(BUILT_IN)


def test_changing_a_parameter_compiles_nothing():
    changed = enkbs.dyad(c=3, sigma_v=2)
    assert changed.drift is enkbs.dyad().drift
    assert changed.constant_noise.ravel().tolist() == [0.5, 2]


def test_simulation_with_a_varying_noise_matrix():
    model = Model.from_function("apbq", oracle.mixed, oracle.mixed_root, jit=False)
    state, expected = np.zeros(4), [np.zeros(4)]
    for k, normal in enumerate(np.random.default_rng(3).standard_normal((50, 4))):
        state = (
            state
            + 0.01 * oracle.mixed(state, k * 0.01)
            + 0.1 * oracle.mixed_root(state, k * 0.01) @ normal
        )
        expected.append(state)
    np.testing.assert_allclose(enkbs.simulate(model, 0.5, 0.01, 3, thin=5)["state"], expected[::5])


def test_geometric_brownian_motion_has_its_closed_form():
    model = Model.from_equations({"s": "0.1*s"}, {"s": "0.3*s"}, initial={"s": 1})
    wiener = 0.01 * np.random.default_rng(2).standard_normal(10_000).sum()
    end = enkbs.simulate(model, 1, 1e-4, 2)["state"][-1, 0]
    assert end == pytest.approx(np.exp(0.1 - 0.045 + 0.3 * wiener), rel=3e-3)


def test_a_linear_model_reaches_its_stationary_covariance():
    path = enkbs.simulate(enkbs.linear([[-1, 0], [0, -1]], [[1, 0], [1, 1]]), 4000, 0.01, 1)
    np.testing.assert_allclose(np.cov(path["state"].T), [[0.5, 0.5], [0.5, 1]], rtol=0.08)


def test_a_blow_up_names_the_time_and_the_variable():
    model = Model.from_equations({"calm": "0", "wild": "wild^2"}, 0, initial={"wild": 1})
    with pytest.raises(DivergenceError, match=r"t = 1\.\d+ in wild"):
        enkbs.simulate(model, 2, 0.001)


@pytest.mark.parametrize(("duration", "dt"), [(1, 0), (1, 2), (float("nan"), 1), (1e12, 1e-3)])
def test_an_impossible_simulation_is_refused(duration, dt):
    with pytest.raises(InputError):
        enkbs.simulate(enkbs.dyad(), duration, dt)


def compilable(state, t, c):
    u, v = state[0], state[1]
    return (-0.5 + c * v) * u + 1, -0.5 * v - c * u**2 + 0.8


def not_compilable(state, t, **parameters):
    return list(compilable(state, t, parameters["c"]))


@pytest.mark.parametrize(("drift", "compiled"), [(compilable, True), (not_compilable, False)])
def test_a_function_gives_the_results_of_its_equations(drift, compiled, dyad_path):
    initial = {"v": {"mean": -0.2, "std": 0.5}}
    model = Model.from_function("uv", drift, [0.5, 1], {"unused": 0, "c": 2}, initial)
    assert hasattr(model.drift.owner, "inspect_llvm") == compiled
    ours, expected = (enkbs.smooth(m, dyad_path, observe=["u"], members=9) for m in (model, "dyad"))
    np.testing.assert_allclose(ours["smoother_mean"], expected["smoother_mean"], atol=1e-10)


def test_an_error_in_a_function_reaches_the_caller():
    def drift(state, t):
        if t > 0.5:
            raise KeyError("late")
        return -state

    with pytest.raises(KeyError, match="late"):
        enkbs.simulate(Model.from_function("x", drift, 1, jit=False), 1, 0.1)
    with pytest.raises(InputError, match="one row for each of the 2"):
        Model.from_function("xy", lambda state, t: state[:1], 1)
