"""Have the nodes get the pages for their pieces while they wait for the master to read, pack and send."""

from collections import Counter, defaultdict

from hpcbpx.engine.coordinator import Coordinator
from hpcbpx.engine.setting import Setting
from hpcbpx.plan.pieces import A, B, cut
from hpcbpx.plan.sparsity import operand_bytes
from hpcbpx.plan.work import Plan
from hpcbpx.protocol.messages import Prepare

_LEAST_BYTES = 8 << 20
_PANELS_IN_USE = 2  # without a network, the next panel takes the room of the one before the last


def prepare_nodes(coordinator: Coordinator, setting: Setting, plan: Plan) -> None:
    """It sends nothing where an earlier round has used as much memory."""
    is_small = operand_bytes(plan.problem, A) + operand_bytes(plan.problem, B) < _LEAST_BYTES
    if len(setting.nodes) == 1 or plan.summed or is_small:
        return
    state, needs = coordinator.scheduler.state, Counter[int]()
    ranks: dict[int, list[int]] = defaultdict(list)
    own, panels = _piece_bytes(plan)
    for node in setting.nodes:
        need = own * len(node.ranks) // len(state.workers) + panels
        needs[node.window] += min(need, setting.budget.for_pieces)
        ranks[node.window] += node.ranks
    for window, need in needs.items():
        fresh = range(state.arenas[window].peak, need)
        for rank, part in zip(ranks[window], cut(fresh, len(ranks[window])), strict=True):
            # Messages to a frozen rank would pile up.
            if len(fresh) >= _LEAST_BYTES and not state.workers[rank].jobs:
                coordinator.link.send(rank, [Prepare(part)], {})


def _piece_bytes(plan: Plan) -> tuple[int, int]:
    """Those of the data that the nodes share out, and of the panels that each holds at a time."""
    panels = sorted(
        {view.piece: plan.size_of(view.piece) for cell in plan.cells for view in cell.rights}.values()
    )
    if plan.problem.gram:
        return 0, sum(panels)
    stripes = {id(cell.stripe): cell.stripe for cell in plan.cells}.values()
    terms = (term for stripe in stripes for share in stripe.data_shares for term in share.terms)
    own = sum(map(plan.size_of, {piece for piece, _ in terms if piece.operand == A}))
    return own, sum(panels if plan.problem.streamed else panels[-_PANELS_IN_USE:])
