import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from enkbs import InputError
from enkbs.noise.streams import GivenStream, MatlabStream, NumpyStream, open_stream
from enkbs.noise.ziggurat import EDGES


@pytest.mark.parametrize(
    ("seed", "first", "millionth"),
    [
        (123, [0.764310937692435, -0.6049952538315488, -1.0349918070643873], -0.7290773527691261),
        (333, [0.10964405588445199, 0.7217619948055496, -1.2103667859536815], 0.5994465111230177),
    ],
)
def test_matlab_stream_is_exact(seed, first, millionth):
    values = MatlabStream(seed).normal(10**6)
    assert values[:3].tolist() == first
    assert values[-1] == millionth


def test_matlab_reads_seed_zero_as_its_default():
    assert MatlabStream(0).normal(3) == pytest.approx(
        [0.53766714, 1.83388501, -2.25884686], abs=1e-8
    )


def test_matlab_stream_is_normal_into_the_tail():
    values = MatlabStream(1).normal(2 * 10**6)
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert (
        stats.binomtest(int((abs(values) > 3.8).sum()), len(values), 2 * stats.norm.sf(3.8)).pvalue
        > 1e-3
    )


def test_ziggurat_layers_have_equal_areas():
    edges = np.array(EDGES)
    areas = edges[1:256] * -np.diff(np.exp(-(edges[:256] ** 2) / 2))
    assert areas == pytest.approx(0.004928673233974658, rel=1e-11)


@pytest.mark.parametrize("rows", [4, 10**5])
def test_numpy_stream_is_the_default_generator(rows):
    stream, generator = NumpyStream(5), np.random.default_rng(5)
    assert (stream.normal(rows, 3) == generator.standard_normal((rows, 3))).all()
    assert stream.normal(1) == generator.standard_normal(1)


@given(
    st.sampled_from([MatlabStream, NumpyStream]), st.integers(0, 2**32 - 1), st.integers(0, 3000)
)
def test_a_stream_resumes_from_any_cut(kind, seed, cut):
    stream, other = kind(seed), kind(0)
    head = stream.normal(cut)
    other.restore(stream.save())
    assert (np.append(head, other.normal(3000 - cut)) == kind(seed).normal(3000)).all()


@given(st.integers(0, 200_000))
def test_matlab_sets_aside_the_next_stretch(count):
    stream = MatlabStream(7)
    aside = stream.set_aside(count)
    assert (
        np.append(aside.normal(count), stream.normal(9)) == MatlabStream(7).normal(count + 9)
    ).all()


def test_numpy_sets_aside_an_independent_stream():
    stream = NumpyStream(7)
    assert (
        abs(np.corrcoef(stream.set_aside(10**4).normal(10**4), stream.normal(10**4))[0, 1]) < 0.04
    )


def test_bad_streams_are_refused():
    with pytest.raises(InputError, match="seed"):
        open_stream(-1)
    with pytest.raises(InputError, match="Did you mean 'matlab'"):
        open_stream(1, "matlb")
    with pytest.raises(InputError, match="ran out"):
        GivenStream(np.zeros(2)).normal(3)
