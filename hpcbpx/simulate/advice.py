"""Predict each scheme on good and bad days, and choose one."""

import math
import multiprocessing
import os
import signal
import statistics
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from hpcbpx.errors import InputError
from hpcbpx.options import MOST_TOLERATED, Options
from hpcbpx.plan.work import Shape
from hpcbpx.simulate.case import Case, Day
from hpcbpx.simulate.division import estimate, groups_of, setting_of
from hpcbpx.simulate.dry_run import Outcome, dry_run, name_plan
from hpcbpx.simulate.group_run import GroupRun
from hpcbpx.simulate.stragglers import Stragglers

WITHOUT_CODE = ("uncoded", "dynamic")
# The plainest first: a later one must be faster by more than the margin.
PREFERENCE = (*WITHOUT_CODE, "mojette", "replication", "array", "product", "polynomial", "matdot")
MARGIN = 0.03


@dataclass(frozen=True)
class Prediction:
    """What one scheme would take, with and without stragglers."""

    scheme: str
    tolerate: int
    code: str
    groups: int
    tile: Shape
    warnings: list[str]
    good: Outcome
    bad: list[Outcome]
    expected_seconds: float
    """Over all days, good and bad."""

    @property
    def bad_day_seconds(self) -> float:
        return statistics.fmean(outcome.seconds for outcome in self.bad or [self.good])


@dataclass(frozen=True)
class Advice:
    """The predictions for all schemes that were asked for."""

    predictions: list[Prediction]
    refusals: dict[str, str]
    """Why a scheme cannot run at all."""

    @property
    def recommended(self) -> Prediction | None:
        """None if no scheme finishes on every day."""
        # Without stragglers a code gains nothing, so any lead is an accident of its batches' shapes.
        needless = [p for p in self.predictions if p.scheme in WITHOUT_CODE and not p.bad]
        candidates = needless or self.predictions
        fastest = min(prediction.expected_seconds for prediction in candidates)
        near = (p for p in candidates if p.expected_seconds <= (1 + MARGIN) * fastest)
        return next(near) if fastest < math.inf else None


def advise(
    case: Case,
    options: Options,
    schemes: Sequence[str],
    stragglers: Stragglers,
    full: bool,
    processes: int = 1,
) -> Advice:
    """Without a `tolerate` in the options, the first coded scheme settles it for the others."""
    attempt = partial(_predict_or_refuse, case, stragglers, full)
    coded = [name for name in PREFERENCE if name in schemes and name not in WITHOUT_CODE]
    most = min(MOST_TOLERATED, len(case.node_sizes) // groups_of(case, options) - 1)
    search = bool(coded and stragglers.bad_days and most > 1) and options.tolerate is options.code is None
    results: dict[tuple[str, int | None], Prediction | str] = {}
    with _mapping(processes) as map_:

        def try_all(trials: Sequence[tuple[str, int | None]]) -> None:
            trials = [trial for trial in trials if trial not in results]
            chosen = [replace(options, scheme=name, tolerate=tolerate) for name, tolerate in trials]
            results.update(zip(trials, map_(attempt, chosen), strict=True))

        def seconds(tolerate: int) -> float:
            result = results[coded[0], tolerate]
            return math.inf if isinstance(result, str) else result.expected_seconds

        tolerate = options.tolerate
        try_all(
            [(name, 0) for name in WITHOUT_CODE if name in schemes]
            + [(coded[0], t) for t in (1, 2) if search]
        )
        if search:
            tolerate = 1
            while tolerate < most:
                try_all([(coded[0], tolerate + 1)])
                if (1 + MARGIN) * seconds(tolerate + 1) >= seconds(tolerate):
                    break
                tolerate += 1
        try_all([(name, tolerate) for name in coded])
    predictions = [result for result in results.values() if isinstance(result, Prediction)]
    refusals = {name: result for (name, _), result in results.items() if isinstance(result, str)}
    if not predictions:
        raise InputError(next(iter(refusals.values())))
    return Advice(predictions, refusals)


def predict(case: Case, stragglers: Stragglers, full: bool, options: Options) -> Prediction:
    groups, setting = groups_of(case, options), setting_of(case, options)
    good, *bad = (_play(case, options, day, full) for day in (case.good_day, *stragglers.bad_days))
    expected = good.seconds
    if bad and expected < math.inf:
        expected += stragglers.chance * (statistics.fmean(outcome.seconds for outcome in bad) - expected)
    code, warnings = name_plan(setting)
    scheme = setting.scheme
    return Prediction(
        scheme.name,
        scheme.tolerate,
        code,
        groups,
        setting.tiling().step,
        warnings,
        good,
        bad,
        expected,
    )


def _play(case: Case, options: Options, day: Day, full: bool) -> Outcome:
    if groups_of(case, options) == 1:
        return dry_run(replace(case, read_on_nodes=bool(case.read_on_nodes)), options, day, full)
    case = replace(case, read_on_nodes=case.read_on_nodes is not False)
    return GroupRun(case, options, day).play().outcome if full else estimate(case, options, day)


def _predict_or_refuse(case: Case, stragglers: Stragglers, full: bool, options: Options) -> Prediction | str:
    if options.scheme not in ("mojette", "array"):
        options = replace(options, code=None, layout="strips")
    try:
        return predict(case, stragglers, full, options)
    except InputError as refusal:
        return str(refusal)


@contextmanager
def _mapping(processes: int) -> Iterator[Callable[..., Iterator[Prediction | str]]]:
    if processes == 1:
        yield map
        return
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool.map
    except KeyboardInterrupt:
        for child in multiprocessing.active_children():
            child.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it, however it ends."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
