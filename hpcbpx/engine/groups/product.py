"""One whole product on rank 0, on one group or on several."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from hpcbpx.dispatch.membership import count_groups
from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.groups.books import Books
from hpcbpx.engine.groups.brief import Brief, Outline
from hpcbpx.engine.groups.clearing import clear_windows
from hpcbpx.engine.groups.destination import Sums, Surveys, Tiles
from hpcbpx.engine.groups.dispatch_run import DispatchRun, Errand
from hpcbpx.engine.groups.layouts import largest_tile, prepare
from hpcbpx.engine.product import Product, Progress
from hpcbpx.engine.reported import Reported
from hpcbpx.engine.setting import Setting
from hpcbpx.engine.tally import Tally
from hpcbpx.errors import InputError
from hpcbpx.io.operands import Operand
from hpcbpx.io.result import ResultFile
from hpcbpx.io.sight import Sighting
from hpcbpx.matrix import Matrix, Sink, density_of
from hpcbpx.numerics.select import arithmetic_for
from hpcbpx.options import Options
from hpcbpx.plan.layout import Layout
from hpcbpx.plan.tiling import Symmetry
from hpcbpx.plan.work import Shape
from hpcbpx.statistics.base import Transformed
from hpcbpx.statistics.survey import Survey, survey_in_steps
from hpcbpx.statistics.transform import transformed

_SLAB_RANGE = (1 << 16, 1 << 22)
_SLABS_PER_GROUP = 16
"""A group has two slabs on their way, each in a few copies, and all of them may take a part of the budget."""
_TILES_SHARE = 0.4


@dataclass(frozen=True)
class FileUse:
    """Who reads the operands and who writes the result: "auto", "master" or "nodes"."""

    read_on: str = "auto"
    write_on: str = "auto"


def new_product(
    coordinator: Coordinator,
    a: Matrix,
    b: Matrix,
    options: Options,
    use: FileUse,
    warn: Callable[[str], None],
) -> "Product | GroupedProduct":
    """The operands are not transformed yet. `warn` hears of what comes up during the run."""
    has_lanes = coordinator.post is not None and coordinator.post.lanes > 1
    if count_groups(coordinator.layout, options) == 1 or (options.groups == "auto" and not has_lanes):
        direct = use.read_on == "nodes"
        return Product(coordinator, *transformed(a, b, options, coordinator.threads), direct=direct)
    product = GroupedProduct(coordinator, a, b, options, use, warn)
    if not has_lanes:
        raise InputError("this MPI library has too few tags for several groups; ask for one group")
    return product


class GroupedProduct(Reported):
    """Like a `Product`, but rank 0 only hands out the tasks. Creating one checks the options."""

    def __init__(
        self,
        coordinator: Coordinator,
        a: Matrix,
        b: Matrix,
        options: Options,
        use: FileUse,
        warn: Callable[[str], None],
    ) -> None:
        self._use, self._warn = use, warn
        self._operands = (a,) if a is b else (a, b)
        a, b, final_options = transformed(a, b, options, coordinator.threads)
        self._transformed = a, b
        self.arithmetic = arithmetic_for(a.dtype, b.dtype, options.modulus)
        self.shape = Shape(a.shape[0], a.shape[1], b.shape[1])

        def setting_for(layout: Layout, own: Options) -> Setting:
            own = replace(own, conjugate=final_options.conjugate)
            setting = Setting.of(layout, own, self.shape, self.arithmetic, a is b)
            return setting.keeping_sparse((density_of(a), density_of(b)))

        self._groups = groups = prepare(coordinator.layout, options, setting_for, coordinator.reserved)
        self._largest = largest_tile(groups)
        smallest = min((group.setting for group in groups), key=lambda setting: len(setting.nodes))
        self.setting = replace(smallest, nodes=tuple(node for group in groups for node in group.nodes))
        """That of the smallest group, with all nodes."""
        self.warnings = [*smallest.scheme.warnings, *smallest.plan(smallest.tiling().step, False).warnings]
        self._room = coordinator.layout.budget(self.setting.nodes, options.memory).master
        super().__init__(coordinator, Tally.within(self._room))
        self._books = Books(groups, self._tally)
        self._phases = self._books.phases
        self._topics: set[str] = set()
        self._silent_masters: set[int] = set()
        self._bytes_moved = 0

    def run(self, sink: Sink, on_progress: Progress | None = None) -> None:
        coordinator, post = self._coordinator, self._coordinator.post
        assert post is not None
        self._began, before = coordinator.link.now(), post.bytes_moved
        if isinstance(sink, ResultFile) and sink.finished:
            return
        clear_windows(coordinator)
        errand = self._errand(sink)
        destination = errand.destination
        assert not isinstance(destination, Surveys)
        if isinstance(destination, Sums) and isinstance(self._transformed[0], Transformed):
            with self.phase("read"):
                survey = self._survey(errand)
            survey.inform(*self._transformed)
            errand = replace(errand, brief=replace(errand.brief, survey=survey if survey.columns else None))
        run = DispatchRun(post, coordinator.link.now, coordinator.terms, errand, self._books, self._say)
        run.play(on_progress)
        coordinator.catch_up()  # a rank that fails outside its group tells only rank 0
        self._silent_masters, self._bytes_moved = run.silent_masters, post.bytes_moved - before
        with self.phase("write"):
            self.undefined = self._books.undefined | destination.close()

    def _completed(self, report: dict[str, Any]) -> dict[str, Any]:
        report = self._books.complete(report, self._began, self._silent_masters)
        return report | {"bytes_through_rank_0": self._bytes_moved}

    def _errand(self, sink: Sink) -> Errand:
        arithmetic, groups, room = self.arithmetic, self._groups, int(_TILES_SHARE * self._room)
        destination = self._destination(sink, room // arithmetic.symbol_type.itemsize)
        reads = self._use.read_on != "master"
        files = tuple(x if reads and isinstance(x, Operand) else None for x in self._operands)
        if reads and not all(files):
            self._say(
                "array", "an operand in memory reaches the groups through rank 0; name a file to avoid that"
            )
        least, most = _SLAB_RANGE
        brief = Brief(
            tuple(map(Outline.of, self._operands)),
            files,
            Sighting.of(path for file in files if file for path in (file.path, *file.files)),
            destination.witness,
            min(max(self._room // (_SLABS_PER_GROUP * len(groups)), least), most),
            groups[0].layout,
            groups[0].options,
            self._tally.most_entries // len(groups),
        )
        return Errand(
            self._operands, groups, brief, destination, arithmetic.symbol_type, arithmetic.result_type, room
        )

    def _survey(self, errand: Errand) -> Survey:
        """The groups share it, unless its data would pass through rank 0 anyway."""
        coordinator, surveys = self._coordinator, Surveys(self.shape)
        if not all(errand.brief.files):
            steps = survey_in_steps(*self._transformed, slice(0, self.shape.depth), self._room)
            return deque(steps, maxlen=1).pop()[1]
        assert coordinator.post is not None
        errand = replace(errand, brief=replace(errand.brief, only_survey=True), destination=surveys)
        books = Books(self._groups, Tally())  # the report tells only of the product's tasks
        DispatchRun(coordinator.post, coordinator.link.now, coordinator.terms, errand, books, self._say).play(
            None
        )
        assert surveys.total is not None
        return surveys.total

    def _destination(self, sink: Sink, entries: int) -> Tiles | Sums:
        symmetry = self.setting.symmetry
        gram = symmetry is not Symmetry.NONE
        if Sums.suit(sink, self.shape, gram, self._largest, len(self._groups), entries):
            return Sums(sink, *self._transformed, self.arithmetic, symmetry)
        tiles = Tiles(sink, self.shape, symmetry, self._largest, self._use.write_on != "master")
        if tiles.cannot_share:
            self._say("write", f"the groups' tiles go through rank 0: {tiles.cannot_share}")
        return tiles

    def _say(self, topic: str, text: str) -> None:
        """Only the first word on each topic, since a hundred groups may have the same trouble."""
        if topic not in self._topics:
            self._topics.add(topic)
            self.warnings.append(text)
            self._warn(text)
