"""Encode a matrix anew for the nodes that are up, section by section, while products go on."""

import contextlib
import math

from hpcbpx.errors import InputError, RunError
from hpcbpx.resident import capacity, settings
from hpcbpx.resident.store import Store
from hpcbpx.resident.upload import Upload


class Rebuild:
    """It is given a turn during each product. `trouble` says why it has given up, if it has."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._nodes = frozenset[int]()
        """Those that were up when it last looked."""
        self._tolerate = 0
        self._due: list[int] = []
        """The sections that are to be replaced, the one under way first."""
        self._upload: Upload | None = None
        self._resources = contextlib.ExitStack()
        self._last_turn = 0.0
        self.trouble = ""

    @property
    def is_busy(self) -> bool:
        return bool(self._due)

    def take_turn(self) -> None:
        """Go on with the rebuild. No product may be under way, since the room of old sections is freed."""
        store, clock = self._store, self._store.health.coordinator.link.now
        try:
            self._finish_section()
            nodes = store.health.nodes_up(max(settings.REBUILD_AFTER_SECONDS, store.health.patience))
            if nodes != self._nodes and nodes:
                self._plan(nodes)
            elif self._due:
                # Where products are rare or long, a step for each would take for ever.
                share = settings.REBUILD_SHARE * (clock() - self._last_turn)
                if share > settings.REBUILD_TURN_SECONDS[0]:
                    self._hurry(clock() + min(share, settings.REBUILD_TURN_SECONDS[1]))
            # Rebuilding what cannot be decoded costs little more than sending it for this one product.
            for _ in range(len(self._due)):
                if self._due and store.sections[self._due[0]].tolerance(self._nodes) < 0:
                    self._hurry(math.inf)
            if upload := self._next_upload():
                upload.step_gently()
        except (InputError, RunError) as error:  # the source cannot be read
            self.close()
            self.trouble = str(error)
        self._last_turn = clock()

    def _hurry(self, until: float) -> None:
        """Work on one section at full speed."""
        if upload := self._next_upload():
            self._store.drive(upload, until)
            self._finish_section()

    def _next_upload(self) -> Upload | None:
        while self._due and not self._upload:
            self._begin(self._due[0])
        return self._upload

    def _finish_section(self) -> None:
        if not (self._upload and self._upload.is_finished):
            return
        (new,), index, store = self._upload.sections, self._due[0], self._store
        self._resources.close()  # raises if the file has changed while it was read
        self._upload = None
        if new.tolerance(self._nodes) >= store.sections[index].tolerance(self._nodes):
            store.replace(index, new)
        else:
            new.room.release()
        self._due.pop(0)
        if self._is_wanting(index):  # a rank was silent while it was placed, and lacks its columns
            self._due.append(index)

    def close(self) -> None:
        self._due = []
        with contextlib.suppress(RunError):
            self._resources.close()
        if self._upload:
            self._upload.sections[0].room.release()
            self._upload = None

    def _plan(self, nodes: frozenset[int]) -> None:
        self.close()
        store, self._nodes = self._store, nodes
        self._tolerate = min(store.tolerate, len(nodes) - 1)
        if any(map(self._is_wanting, range(len(store.sections)))):
            while self._tolerate and not self._fits():
                self._tolerate -= 1
            # The sections that can bear the fewest further losses go first.
            wanting = filter(self._is_wanting, range(len(store.sections)))
            self._due = sorted(wanting, key=lambda index: store.sections[index].tolerance(nodes))

    def _fits(self) -> bool:
        """Whether all sections fit with this tolerance, beside the old form of the last one."""
        store, nodes = self._store, sorted(self._nodes)
        new = [store.geometry.section(each.section.vectors, nodes, self._tolerate) for each in store.sections]
        old = capacity.fullest_node([store.sections[-1].section], store.vector_bytes)
        return capacity.need_of(new, store.vector_bytes, store.room) + old <= store.room

    def _is_wanting(self, index: int) -> bool:
        """Whether a new form would bear more losses, or as many and use a node that has come back."""
        stored = self._store.sections[index]
        tolerance = stored.tolerance(self._nodes)
        return tolerance < self._tolerate or (
            tolerance == self._tolerate and not self._nodes <= stored.section.nodes
        )

    def _begin(self, index: int) -> None:
        store = self._store
        section = store.geometry.section(
            store.sections[index].section.vectors, sorted(self._nodes), self._tolerate
        )
        self._resources.enter_context(store.source.opened())
        self._upload = store.begin([section])
        if self._upload:
            self._resources.callback(self._upload.close)
        else:
            self._resources.close()
            self._due.pop(0)
