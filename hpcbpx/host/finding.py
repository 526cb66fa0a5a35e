"""The outcome of one check of the installation."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """With a warning, jobs run but are limited or slower; with a problem, some cannot run."""

    verdict: Literal["ok", "warning", "problem"]
    subject: str
    detail: str
    remedy: str = ""
