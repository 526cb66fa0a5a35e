"""The outcome of one check of the installation."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One line of `hpcbpx doctor`. With a warning, jobs are limited or slower; with a problem, some fail."""

    verdict: Literal["ok", "warning", "problem"]
    subject: str
    detail: str
    remedy: str = ""
