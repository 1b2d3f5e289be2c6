"""What the workflow ignores in a source file, against Python's own parser."""

import ast
import re

import pytest
from conftest import ROOT

from enkbs.base.digest import closure
from enkbs.pipeline.code_digest import without_remarks
from enkbs.pipeline.studies.specs import STEP_FUNCTIONS

CODE = '''def f(x):
    text = """a # b

    c"""
    return x + 1, "# d", text
'''


def statements(source):
    """Dump the syntax tree without docstrings. Each block gets a `pass`, so that none is empty."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(body := getattr(node, "body", None), list):
            node.body = [
                one
                for one in body
                if not (isinstance(one, ast.Expr) and isinstance(one.value, ast.Constant))
                and not isinstance(one, ast.Pass)
            ]
    return ast.dump(tree)


def filled(source):
    """Put `pass` into each definition that has lost its only statement, a docstring."""
    empty = r"^( *)((?:def |class |\) ->).*:\n)(?!\1 )"
    return re.sub(empty, r"\1\2\1    pass\n", source, flags=re.MULTILINE)


def test_no_code_of_the_library_is_lost():
    for path in [*(ROOT / "enkbs").rglob("*.py"), *(ROOT / "scripts").glob("*.py")]:
        source = path.read_text()
        assert statements(filled(without_remarks(source))) == statements(source), path


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("def", '"""A module."""\n\n# It isn\'t long.\ndef', True),
        ("(x):\n", '(x):\n    """Say "so".\n\n    # More.\n    """\n', True),
        ("text\n", "text  # the sum\n\n", True),
        ("+ 1", "+ 2", False),
        ("# b", "# e", False),
        ("# d", "# e", False),
        ("b\n\n", "b\n", False),
        ("    return", "return", False),
    ],
)
def test_only_remarks_are_ignored(old, new, same):
    assert (without_remarks(CODE.replace(old, new)) == without_remarks(CODE)) == same


@pytest.mark.parametrize(
    ("source", "users"),
    [
        ("graph/cycles.py", {"graph"}),
        ("discovery/discovered.py", {"discover"}),
        ("fitting/by_scoring.py", {"fit", "verify", "discover", "graph"}),
        ("assimilation/cycle.py", set(STEP_FUNCTIONS)),
    ],
)
def test_a_step_depends_only_on_the_code_of_its_command(source, users):
    path = (ROOT / "enkbs" / source).resolve()
    starts = {step: f"enkbs/api/{module}.py" for step, (module, _) in STEP_FUNCTIONS.items()}
    starts |= {script.stem: script for script in (ROOT / "scripts").glob("study*.py")}
    assert {name for name, start in starts.items() if path in closure(ROOT / start)} == users
