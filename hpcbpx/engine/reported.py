"""What a product tells of itself, whether one group computes it or several."""

import contextlib
from collections.abc import Iterator
from typing import Any

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.report import failure_warnings, make_report, plain_operations
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import Tally
from hpcbpx.numerics.arithmetic import Arithmetic
from hpcbpx.plan.work import Shape
from hpcbpx.statistics.undefined import Undefined


class Reported:
    """The base of both kinds of product. A subclass sets these four attributes."""

    arithmetic: Arithmetic
    shape: Shape
    setting: Setting
    warnings: list[str]

    def __init__(self, coordinator: Coordinator, tally: Tally) -> None:
        self.undefined = Undefined()
        """The columns for which a statistic has turned out to have no value."""
        self._coordinator, self._tally = coordinator, tally
        self._phases = dict.fromkeys(("read", "multiply", "write"), 0.0)
        self._began = coordinator.link.now()

    @property
    def operations(self) -> float:
        return plain_operations(self.shape, self.arithmetic)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = self._coordinator.link.now()
        yield
        self._phases[name] += self._coordinator.link.now() - start

    def report(self) -> dict[str, Any]:
        state, seconds = self._coordinator.scheduler.state, self._coordinator.link.now() - self._began
        report = self._completed(
            make_report(state, self.setting, self.shape, self._tally, self._began, seconds)
        )
        warnings = self.warnings + self.undefined.warnings() + failure_warnings(report)
        return report | {"phases": self._phases, "warnings": warnings}

    def _completed(self, report: dict[str, Any]) -> dict[str, Any]:
        """With the name of the code, and whatever else only this kind of product knows."""
        raise NotImplementedError
