"""Products with a matrix that lies encoded on the nodes: in either direction, and always verified."""

import math
from dataclasses import replace

import numpy as np

from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix, ArraySink, transposed
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.in_memory import Report, new_result
from hpcbpx.engine.product import Product
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import RunError
from hpcbpx.matrix import Matrix
from hpcbpx.numerics.conditioning import Conditioned, condition, restore
from hpcbpx.numerics.floats import Floats
from hpcbpx.numerics.verification import DECODED_SLACK, PLAIN_SLACK
from hpcbpx.options import Options
from hpcbpx.plan.pieces import cut
from hpcbpx.plan.work import Shape, work_of
from hpcbpx.resident import audit, capacity, settings
from hpcbpx.resident.exchange import Attempt, Exchange
from hpcbpx.resident.rebuild import Rebuild
from hpcbpx.resident.report import Log, report_later
from hpcbpx.resident.source import PickedRows, Source
from hpcbpx.resident.store import Store
from hpcbpx.resident.survey import CHANGED
from hpcbpx.sizes import format_size


class EncodedMatrix:
    """Creating one loads the matrix in this floating-point arithmetic, or raises `Unfit`."""

    def __init__(
        self, coordinator: Coordinator, source: Source, options: Options, arithmetic: Floats
    ) -> None:
        shape = Shape(*source.matrix.shape, 1)
        setting = Setting.of(coordinator.free_layout, options, shape, arithmetic, resident=True)
        self._coordinator = coordinator
        self._store = store = Store(coordinator, source, setting, arithmetic)
        self._rebuild, self._exchange = Rebuild(store), Exchange(store)
        self._warned: set[str] = set()
        self._lasting_warnings: list[str] = []
        try:
            with coordinator.attending(setting.nodes, options.straggle):
                need = store.load()
            if store.resident < store.count:
                setting.tiling()  # refuses a budget that is too small for anything
                self._lasting_warnings.append(_lack_of_memory(store, need))
        except BaseException:
            self.close()
            raise
        self._warn(self._lasting_warnings)

    def multiply(self, x: np.ndarray, transpose: bool, options: Options) -> tuple[np.ndarray, Report]:
        """A·x, or Aᵀ·x. Also returns a function that makes the report, which most products never need."""
        store, coordinator = self._store, self._coordinator
        sums = transpose == store.by_rows
        log = Log(coordinator.link.now(), list(self._lasting_warnings))
        with coordinator.attending(store.setting.nodes, options.straggle), np.errstate(all="ignore"):
            panels = cut(range(x.shape[1]), self._panels(x.shape[1])) if x.shape[1] > 1 else []
            if len(panels) > 1:
                result = new_result(store.length if sums else store.count, x.shape[1], x.dtype).array
                for part in (slice(panel.start, panel.stop) for panel in panels):
                    result[:, part] = self._multiply_panel(x[:, part], sums, options, log)
                    log.forget_answers()
            else:
                result = self._multiply_panel(x, sums, options, log)
            log.forget_answers()
        if self._rebuild.trouble:
            log.warnings.append(f"the tolerance of lost nodes cannot be rebuilt: {self._rebuild.trouble}")
        for rank, text in store.health.failures.items():
            name = f"rank {rank} of node {store.node_of[rank]}"
            self._warn([f"{name} failed, and is done without: {text.splitlines()[-1]}"])
        self._warn(log.warnings)
        shape = Shape(len(x), len(result), x.shape[1])
        return result, report_later(store, shape, log)

    @property
    def room_left(self) -> int:
        """What it leaves of each node's budget for the pieces of an ordinary product."""
        store = self._store
        return max(store.room - store.largest_holding(), int(store.room * settings.FREE_SHARE))

    def close(self) -> None:
        self._rebuild.close()
        self._store.close()

    def _panels(self, columns: int) -> int:
        store, budget = self._store, self._store.setting.budget
        ranks, itemsize = len(store.health.ranks), store.arithmetic.dtype.itemsize
        on_node = (
            store.count / len(store.setting.nodes) + store.length * max(store.setting.problem.node_sizes)
        ) * itemsize
        on_master = (store.count + store.length * ranks) * itemsize
        by_memory = settings.PANEL_SHARE * min(budget.node / on_node, budget.master / on_master)
        by_work = settings.PANEL_WORK * ranks * columns / work_of(store.length, store.count, columns)
        return math.ceil(columns / max(min(by_memory, by_work), 1))

    def _multiply_panel(self, x: np.ndarray, sums: bool, options: Options, log: Log) -> np.ndarray:
        survey = self._store.survey
        # A copy, since a late rank may be sent it after the user has changed it.
        vectors = condition(np.array(x, order="C"), writable=True)
        assert vectors.norms is not None
        result = self._verified(vectors.values, vectors.norms, sums, options, log)
        if sums and len(survey.zero_columns):
            result[survey.zero_columns] = 0
        if vectors.shifts is not None:
            restore(result, Conditioned(result), replace(vectors, marked=vectors.marked[:0]))
        nan = complex(np.nan, np.nan) if result.dtype.kind == "c" else np.nan
        if len(vectors.marked):
            result[:, vectors.marked] = nan
            # Whether an Inf in x gives Inf or NaN depends on each entry of A, so A itself is multiplied.
            if len(infinite := vectors.marked[~np.isnan(x[:, vectors.marked]).any(axis=0)]):
                result[:, infinite] = self._from_source(
                    [range(self._store.count)], x[:, infinite], sums, options, log
                )
        if survey.has_nan:
            result[survey.nan_columns if sums else survey.nan_vectors] = nan
        return result

    def _verified(
        self, x: np.ndarray, norms: np.ndarray, sums: bool, options: Options, log: Log
    ) -> np.ndarray:
        store, survey, unexplained = self._store, self._store.survey, 0
        for _ in store.health.ranks * 2:
            self._rebuild.take_turn()
            attempt = self._exchange.run(x, sums, options.timeout, log.attempts)
            route = attempt.route
            if route.decoded and not self._keeps_digits(attempt, norms):
                break
            result = self._combine(attempt, x, sums, options, log)
            if survey.accepts(sums, x, norms, result, DECODED_SLACK if route.decoded else PLAIN_SLACK):
                log.panels.append((x.shape[1], route.decoded, route.undecoded, self._coordinator.link.now()))
                return result
            if wrong := audit.culprits(store, self._exchange, attempt, options.timeout):
                self._coordinator.blame(wrong)
                continue
            log.warnings.append("a product failed verification with no rank to blame, and was computed again")
            if (unexplained := unexplained + 1) > 1:
                break
        result = self._from_source([range(store.count)], x, sums, options, log)
        if not survey.accepts(sums, x, norms, result, PLAIN_SLACK):
            raise RunError(CHANGED)
        log.panels.append((x.shape[1], 0, store.resident, self._coordinator.link.now()))
        return result

    def _keeps_digits(self, attempt: Attempt, norms: np.ndarray) -> bool:
        """Decoded sums add scaled vectors and subtract them again, which can swamp a small column."""
        if attempt.coefficients is None or not (inflation := self._store.inflation(scaled_only=True)):
            return True
        arithmetic = self._store.arithmetic
        error = np.finfo(arithmetic.dtype).eps * inflation * np.linalg.norm(attempt.coefficients, axis=0)
        return bool((error <= arithmetic.tolerance * norms).all())

    def _combine(self, attempt: Attempt, x: np.ndarray, sums: bool, options: Options, log: Log) -> np.ndarray:
        store, route, answers = self._store, attempt.route, attempt.answers
        if sums:
            result = np.zeros((store.length, x.shape[1]), x.dtype)
            for answer in answers:
                result += answer
        else:
            result = route.dots_from(np.concatenate([*answers, np.zeros_like(x[:1])]))
        if route.undecodable or store.resident < store.count:
            rest = [*route.undecodable, range(store.resident, store.count)]
            result += self._from_source(rest, x, sums, options, log)
        return result

    def _from_source(
        self, ranges: list[range], x: np.ndarray, sums: bool, options: Options, log: Log
    ) -> np.ndarray:
        """The part of the product that these vectors give. They are sent for it, as in any other product."""
        store = self._store
        picked = np.concatenate([np.arange(part.start, part.stop) for part in ranges])
        vectors: Matrix = PickedRows(store.vectors, ranges, store.arithmetic.dtype, store.survey.has_nan)
        a, b = (vectors, x[picked]) if sums else (transposed(vectors), x)
        plain = replace(options, conjugate=False)
        sink = ArraySink((a.shape[1], x.shape[1]), x.dtype)
        log.tally = log.tally or Tally.within(store.setting.budget.master)
        with store.source.opened():
            Product(
                self._coordinator, a, ArrayMatrix(b), plain, tally=log.tally, node_room=self.room_left
            ).run(sink)
        if sums:
            return sink.array
        dots = np.zeros((store.count, x.shape[1]), x.dtype)
        dots[picked] = sink.array
        return dots

    def _warn(self, messages: list[str]) -> None:
        """Each once, since a solver makes hundreds of products."""
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warn(message)


def _lack_of_memory(store: Store, need: int) -> str:
    budget, mebibytes = store.setting.budget, math.ceil(capacity.budget_for(need) / 2**20)
    window = store.health.coordinator.layout.budget(store.setting.nodes, None).window
    taken = math.ceil((window - budget.window) / 2**20)
    remedy = f'give memory="{mebibytes}M"'
    if budget.window < mebibytes * 2**20:  # the windows get their size when the Cluster opens
        remedy = f'give memory="{mebibytes + taken}M" to the Cluster'
        remedy += f", close the other resident matrices, which take {taken} MiB" * bool(taken)
    have = format_size(min(budget.node, budget.window)) + (f" under {budget.limit}" if budget.limit else "")
    return (
        f"only {math.floor(100 * store.resident / store.count)}% of A fits on the nodes, so the rest is sent "
        f"for every product; encoded, it needs {mebibytes} MiB of memory on each node, and has {have}; "
        f"{remedy}, use more nodes, or tolerate fewer losses"
    )
