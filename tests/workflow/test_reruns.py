"""After each kind of change: exactly which jobs rerun, and that they give a clean run's results."""

import shutil
from collections import Counter

import pytest
from conftest import ROOT
from project import RESULTS, assert_same_results, jobs, snakemake

pytestmark = pytest.mark.slow

END = Counter(report=1, paper=1)
DYAD = Counter(
    dyad_truth=2,
    dyad_filter=4,
    dyad_smoother=4,
    dyad_influence=3,
    dyad_exact=2,
    dyad_exact_influence=1,
    dyad_tables=1,
)
LEARNED = Counter(lorenz84_coefficients=1, verification=1)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A copy of the project whose source a test may edit."""
    home = tmp_path_factory.mktemp("project")
    for name in ("enkbs", "scripts", "workflow"):
        shutil.copytree(ROOT / name, home / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("Snakefile", "config.yaml", "environment.yml"):
        shutil.copy(ROOT / name, home)
    return home


@pytest.fixture(scope="module")
def finished(home, tmp_path_factory):
    """With eight jobs at once, on the cold kernel cache of a new copy."""
    folder = tmp_path_factory.mktemp("finished")
    snakemake(folder, home=home, cores=8)
    return folder


@pytest.fixture
def rerun(home, finished, tmp_path):
    """Apply a change to a finished run. Return the jobs that ran, and the figures among them.

    The results are compared with a clean run's, unless a later change of the test will do that.
    """
    folder, clean = shutil.copytree(finished, tmp_path / "rerun"), tmp_path / "clean"
    clean.mkdir()

    def apply(changes=None, compare=True):
        ran = jobs(snakemake(folder, home=home, changes=changes))
        if ran and compare:
            snakemake(clean, home=home, changes=changes, cores=3)
            assert_same_results(folder, clean)
        figures = [name for name in ran if name.startswith("fig")]
        return ran - Counter(figures), sorted(int(name[3:5]) for name in figures)

    return apply


@pytest.fixture
def edit(home):
    originals = {}

    def replace(name, old, new):
        text = originals[home / name] = (home / name).read_text()
        assert old in text
        (home / name).write_text(text.replace(old, new, 1))

    yield replace
    for path, text in originals.items():
        path.write_text(text)


def test_nothing_or_a_comment(rerun, edit):
    assert rerun() == ({}, [])
    edit("config.yaml", "results: results", "# a remark\nresults: results")
    edit("enkbs/models/model.py", '"""', '"""This docstring has changed.\n\n')
    edit("enkbs/errors.py", "import warnings", "# a remark\nimport warnings  # another")
    assert rerun("# another\nlorenz96: {radii: [4.0]}") == ({}, [])


def test_one_radius_added_and_then_the_dyads_c_and_then_more_iterations(rerun):
    """The three experiments share no results, so one clean run can check them all."""
    changes = {"lorenz96": {"radii": [3, 4]}}
    column = Counter(lorenz96_filter=2, lorenz96_smoother=2, lorenz96_rmse=1, verification=1)
    assert rerun(changes, compare=False) == (column + END, [])
    changes["dyad"] = {"parameters": {"c": 1.5}}
    assert rerun(changes, compare=False) == (DYAD + END, [3, 4, 5, 6, 7])
    changes["lorenz84"] = {"iterations": 6}
    blocks = Counter(lorenz84_discovery=2, lorenz84_comparison=2)
    assert rerun(changes) == (blocks + LEARNED + END, [8, 9, 10, 11])


def test_two_values_swapped_and_then_the_style_of_the_plots(rerun, edit):
    changes = {"dyad": {"parameters": {"F_u": 0.8, "F_v": 1}}}
    assert rerun(changes, compare=False) == (DYAD + END, [3, 4, 5, 6, 7])
    edit("enkbs/plots/style.py", '"font.size": 9', '"font.size": 7')
    assert rerun(changes) == (END, list(range(1, 12)))


def test_a_change_is_seen_after_the_artifacts_were_deleted(home, finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "copy")
    shutil.rmtree(folder / RESULTS / "dyad")
    ran = jobs(snakemake(folder, "--dry-run", home=home, changes={"dyad": {"seed": 1}}))
    assert ran >= DYAD + Counter(fig03_dyad_v_to_u=1)


def test_the_smoothers_source(rerun, edit):
    edit(
        "enkbs/assimilation/continuous/bucy/smoothing.py",
        "return mean, variance",
        "return mean + 0.1, variance",
    )
    smoothing = Counter(
        lorenz96_smoother=2,
        dyad_smoother=4,
        dyad_influence=3,
        dyad_exact=2,
        dyad_exact_influence=1,
        lorenz84_discovery=4,
    )
    after = Counter(lorenz96_rmse=1, dyad_tables=1, lorenz84_comparison=2)
    assert rerun() == (smoothing + after + LEARNED + END, list(range(2, 12)))


def test_one_core_and_another_block_size(home, finished, tmp_path):
    snakemake(tmp_path, home=home, changes={"lorenz84": {"block": 3}}, cores=1)
    assert_same_results(tmp_path, finished)


def test_two_configs_side_by_side(home, finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "both")
    other = {"results": "other results", "lorenz96": {"generator": "numpy"}}
    snakemake(folder, "lorenz96_table", home=home, changes=other)
    assert not jobs(snakemake(folder, home=home))
    assert not jobs(snakemake(folder, "lorenz96_table", home=home, changes=other))
    assert (
        len(
            {
                (folder / name / "tables/lorenz96_rmse.csv").read_text()
                for name in (RESULTS, "other results")
            }
        )
        == 2
    )
