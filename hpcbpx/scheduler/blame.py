"""Who is at fault for wrong answers, and when to give up. These functions only read the state."""

from collections.abc import Iterable, Sequence

from hpcbpx.plan.layout import Node
from hpcbpx.plan.work import Handover
from hpcbpx.scheduler import settings
from hpcbpx.scheduler.events import Fail
from hpcbpx.scheduler.ledger import Progress
from hpcbpx.scheduler.state import State


def culprits(state: State) -> set[int]:
    """The ranks that answered wrongly with pieces that no other such rank had touched.

    Ranks that relayed to each other are all excused. None relays again, so the culprit shows next time.
    """
    suspects = set(state.wrong_answers)
    return {rank for rank, routes in state.wrong_answers.items() if not all(via & suspects for via in routes)}


def for_want_of_workers(state: State) -> Fail | None:
    """The failure of a product that has lost every worker, or a whole node that nothing can replace."""
    groups = state.nodes if state.plan.handover is Handover.NEVER else [list(state.workers.values())]
    for group in groups:
        if all(worker.failure for worker in group):
            first, last_line = group[0], group[0].failure.splitlines()[-1]
            reason = (
                "no worker is left" if len(groups) == 1 else "the uncoded scheme cannot do without a node"
            )
            name = _names(state.round.nodes, [first.node])
            return _fail(state, f"rank {first.rank} on {name} failed: {last_line}; {reason}")
    return None


def for_timeout(state: State) -> Fail:
    """A slice may hang on its other end, so ranks that owe only slices are named only if no other is."""
    workers = state.workers.values()
    owing = [each.node for each in workers if each.queue] or [each.node for each in workers if each.jobs]
    return _fail(state, timeout_message(state.round.timeout, state.round.nodes, owing))


def timeout_message(seconds: float, nodes: Sequence[Node], owing: Iterable[int]) -> str:
    return (
        f"no node has answered for {seconds:g} s; still waiting for results from "
        f"{_names(nodes, owing) or 'the nodes'}; check those hosts, or raise the timeout"
    )


def for_rejections(state: State, progress: Progress) -> Fail | None:
    if progress.rejections < settings.MOST_REJECTIONS + settings.REJECTIONS_PER_RANK * len(
        state.wrong_answers
    ):
        return None
    names = _names(state.round.nodes, (state.workers[answer.rank].node for answer in progress.answers))
    return _fail(
        state, f"the results of {names} keep failing verification; check the hardware and the BLAS there"
    )


def _fail(state: State, message: str) -> Fail:
    """The details are the workers' tracebacks, each text once."""
    ranks: dict[str, int] = {}
    for worker in state.workers.values():
        if worker.failure:
            ranks.setdefault(worker.failure, worker.rank)
    details = [f"rank {rank}: {text}" for text, rank in ranks.items() if text not in message]
    return Fail(message, tuple(details[: settings.MOST_NAMED]))


def _names(nodes: Sequence[Node], chosen: Iterable[int]) -> str:
    ordered = sorted(set(chosen))
    names = [f"node {node} ({nodes[node].host})" for node in ordered[: settings.MOST_NAMED]]
    return ", ".join(names) + " and others" * (len(ordered) > len(names))
