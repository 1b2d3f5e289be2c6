"""The example in each public docstring runs, and gives what it shows."""

import doctest

import pandas
import pytest

import enkbs

PUBLIC = {name: getattr(enkbs, name) for name in enkbs.__all__}
WITH_EXAMPLES = [name for name, one in PUBLIC.items() if ">>>" in (one.__doc__ or "")]


def test_each_main_function_has_an_example():
    assert {"simulate", "smooth", "causal_influence", "sample", "fit", "discover"} <= {
        *WITH_EXAMPLES
    }


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"enkbs": enkbs, "pandas": pandas}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
