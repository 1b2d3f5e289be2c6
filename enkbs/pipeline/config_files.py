"""Read config files as they were written. YAML's own rules would make 010 an 8, and NO false."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from enkbs.errors import InputError
from enkbs.io.yaml_keys import require_distinct_keys

_KEPT = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"
_SECTIONS = {"studies", "lorenz96", "dyad", "lorenz84", "extended"}


class _Loader(yaml.SafeLoader):
    """Leaves every value but null as text, and refuses a key that is given twice."""

    yaml_implicit_resolvers = {
        first: [(tag, pattern) for tag, pattern in resolvers if tag in _KEPT]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        require_distinct_keys(node)
        return super().construct_mapping(node, deep)


def read_config(paths: Iterable[str | Path], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Each file changes only the keys that it names, and the overrides come last."""
    config: dict[str, Any] = {}
    for path in paths:
        try:
            config = _merged(config, yaml.load(Path(path).read_text("utf-8-sig"), _Loader) or {})
        except InputError as error:
            raise InputError(f"{path}, {error}") from None
        except UnicodeDecodeError:
            raise InputError(f"{path} is not in UTF-8, which Snakemake needs.") from None
        except yaml.YAMLError as error:
            raise InputError(f"{path} is not valid YAML: {error}") from None
    return _merged(config, overrides)


def default_files(home: Path) -> list[str | Path]:
    """Return the workflow's own config, and then that of the current folder if it is ours."""
    return [home / "config.yaml", *filter(_is_ours, ["config.yaml"])]


def _is_ours(path: str | Path) -> bool:
    """Return whether a config.yaml that happens to be in the folder is meant for this workflow.

    It is if it has one of our sections, or no key but `results`. A file that cannot be read counts
    as ours, so that the user is told.
    """
    if not Path(path).is_file():
        return False
    try:
        keys = set(read_config([path], {}))
    except InputError:
        return True
    return bool(keys & _SECTIONS) or keys <= {"results"}


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
