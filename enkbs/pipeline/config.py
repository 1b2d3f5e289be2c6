"""The part of the workflow's config that is not about the paper."""

import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from enkbs.base.settings import Strict, Text
from enkbs.pipeline.studies.config import Study


def _check_folder(text: str) -> str:
    if not re.fullmatch(r"[\w./][\w ./+@-]*", text):
        raise ValueError(f"{text!r} may hold only letters, digits, spaces and . / _ + @ -")
    return Path(text).as_posix()


def _check_study_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", text):
        raise ValueError("a study's name may hold only letters, digits, _ and -")
    return text


class WorkflowConfig(Strict):
    results: Annotated[Text, AfterValidator(_check_folder)]
    studies: Annotated[
        dict[Annotated[Text, AfterValidator(_check_study_name)], Study],
        BeforeValidator(lambda studies: studies or {}),
    ]
