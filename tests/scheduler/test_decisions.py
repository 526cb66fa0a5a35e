"""Single decisions of the scheduler: a few events in, and the commands that must come out."""

import dataclasses

import pytest

from hpcbpx.protocol.messages import NO_TICKET, Status
from hpcbpx.scheduler import blame, events
from hpcbpx.scheduler.records import Batch, Worker
from hpcbpx.scheduler.states import MOVES, BatchState, PieceState, WorkerState, move
from tests.scheduler.stage import Stage, of_kind, roles

TRACEBACK = "Traceback (most recent call last):\n  somewhere\nMemoryError: no room"


def test_every_worker_gets_a_first_batch_before_any_gets_a_second():
    commands = Stage(3).begin()
    assert [batch.rank for batch in of_kind(events.MultiplyBatch, commands)] == [1, 2, 3, 1, 2, 3]
    assert roles(commands) == {"data"}


def test_a_node_computes_all_its_data_before_any_parity():
    stage = Stage(4, tolerate=2)
    batches = of_kind(events.MultiplyBatch, stage.begin() + stage.work(1))
    order = [segment.share.role.value for batch in batches if batch.rank == 1 for segment in batch.segments]
    assert order == sorted(order)
    assert (order[0], order[-1]) == ("data", "parity")


def test_the_batches_of_a_silent_node_are_made_up_by_parity():
    stage = Stage(3)
    stage.begin()
    stage.work(1, 2)
    assert not stage.scheduler.finished
    assert roles(stage.wait(0.5) + stage.work(1, 2)) == {"parity"}
    assert stage.scheduler.finished


def test_data_is_reassigned_only_where_the_code_cannot_help():
    stage = Stage(3)
    stage.begin()
    stage.work(1)
    assert "reassigned" not in roles(stage.wait(0.5) + stage.work(1))
    assert "reassigned" in roles(stage.wait(5))


def test_no_batch_is_late_until_some_worker_has_answered_one():
    stage = Stage(2)
    stage.begin()
    stage.wait(0.5)
    assert {batch.state for batch in stage.worker(2).batches} == {BatchState.SENT}
    stage.finish_batch(1)
    stage.wait(0)
    assert next(iter(stage.worker(2).batches)).state is BatchState.LATE


def test_a_worker_that_has_slowed_gives_its_second_batch_back():
    stage = Stage(2)
    stage.begin()
    stage.work(1)
    assert events.CancelJobs(2, (stage.batches(2)[1].ticket,)) in stage.wait(2)


def test_a_worker_that_owes_an_earlier_round_gets_nothing_until_it_answers():
    stage = Stage(2)
    stage.begin()
    stage.tell(events.RoundEnded)
    stage.work(1)
    assert {command.rank for command in stage.begin()} == {1}
    commands = stage.work(2, until=lambda: stage.checks)
    assert roles(commands) >= {"data"}


def test_a_piece_that_a_node_keeps_is_not_sent_again():
    stage = Stage(2, tolerate=0)
    first = stage.begin() + stage.work(1, 2)
    stage.tell(events.RoundEnded)
    second = stage.begin() + stage.work(1, 2)
    sent = [
        {command.piece.operand for command in of_kind(events.SendPiece, each)} for each in (first, second)
    ]
    assert sent == [{0, 1}, {1}]


def test_within_a_host_a_node_reuses_the_room_of_its_panels_although_a_straggler_leaves_them_open():
    peaks = {}
    for one_host in (True, False):
        stage = Stage(4, (1024, 2048, 6144), one_host=one_host, encode_on="master")
        stage.begin()
        stage.work(1, 2, 3)
        peaks[one_host] = stage.scheduler.state.arenas[0].peak
    assert peaks[False] - peaks[True] >= 4 * 1024 * 768 * 8  # of eight panels


def test_within_a_host_parity_takes_the_room_of_the_nodes_own_data():
    peaks = []
    for kept in (frozenset(), frozenset([0])):
        stage = Stage(3, (4096, 4096, 2304), one_host=True, encode_on="master")
        stage.begin(kept=kept)
        assert "parity" in roles(stage.work(1, 2) + stage.wait(5) + stage.work(1, 2))
        peaks.append(max(arena.peak for arena in stage.scheduler.state.arenas))
    assert peaks[0] < peaks[1]  # an A that the next round needs must stay


def test_silence_ends_in_a_failure_that_names_the_nodes():
    stage = Stage(2, timeout=7)
    stage.begin()
    assert stage.scheduler.wake_at == 7
    (failure,) = stage.wait(7)
    assert "node 0 (host0), node 1 (host1)" in failure.message


@pytest.mark.parametrize("whole_rank", [False, True], ids=["in a job", "of the rank"])
def test_an_exception_is_the_loss_of_a_worker(whole_rank):
    stage = Stage(3)
    stage.begin()
    stage.reply(3, NO_TICKET if whole_rank else stage.batches(3)[0].ticket, Status.FAILED, TRACEBACK)
    assert "parity" in roles(stage.work(1, 2))  # at once, with no wait for it to be late
    assert stage.scheduler.finished
    stage.tell(events.RoundEnded)
    stage.tell(events.ProductBegan)
    assert stage.worker(3).state is (WorkerState.LOST if whole_rank else WorkerState.ACTIVE)


def test_the_failure_of_the_last_worker_brings_the_traceback():
    stage = Stage(2)
    stage.begin()
    assert not of_kind(events.Fail, stage.reply(1, stage.batches(1)[0].ticket, Status.FAILED, TRACEBACK))
    (failure,) = of_kind(events.Fail, stage.reply(2, stage.batches(2)[0].ticket, Status.FAILED, TRACEBACK))
    assert failure.message == "rank 1 on node 0 (host0) failed: MemoryError: no room; no worker is left"
    assert failure.details == (f"rank 1: {TRACEBACK}",)


def reject_answers_of(stage, *ranks):
    """Work up to a check that has answers of all these ranks, and call those wrong."""

    def found():
        return stage.checks and {answer.rank for answer in stage.checks[0].answers} >= set(ranks)

    stage.work(*stage.scheduler.state.workers, until=found)
    check = stage.checks.pop(0)
    wrong = [answer for answer in check.answers if answer.rank in ranks]
    return wrong, stage.tell(events.Checked, check.cell.number, tuple(answer.number for answer in wrong))


def test_a_blamed_worker_gets_no_work_in_later_products():
    stage = Stage(3)
    stage.begin()
    reject_answers_of(stage, 2)
    stage.work(1, 2, 3)
    stage.tell(events.RoundEnded)
    stage.tell(events.ProductBegan)
    assert {command.rank for command in stage.begin()} == {1, 3}


def test_the_pieces_that_a_blamed_worker_relayed_are_dropped_and_come_again():
    stage = Stage(5, relay="on")
    stage.begin()
    arenas = stage.scheduler.state.arenas
    stage.work(*range(1, 6), until=lambda: stage.checks)
    relayed = {region.name for arena in arenas[1:] for region in arena.held.values() if 1 in region.via}
    assert relayed
    _, commands = reject_answers_of(stage, 1)
    assert not any(1 in region.via for arena in arenas for region in arena.held.values())
    loads = of_kind(events.SendPiece | events.RelayPiece, commands + stage.work(*range(1, 6)))
    assert {(rank, piece) for rank, _, piece in relayed} & {(load.rank, load.piece) for load in loads}
    assert all(getattr(load, "source", 0) != 1 for load in loads)


def test_a_worker_is_not_blamed_for_the_pieces_of_a_culprit():
    stage = Stage(5, relay="on")
    stage.begin()
    wrong, _ = reject_answers_of(stage, 1, 3)
    assert all({1, 3} <= answer.via for answer in wrong)  # each passed slices to the other
    assert not blame.culprits(stage.scheduler.state)
    while not blame.culprits(stage.scheduler.state):
        reject_answers_of(stage, 1)
    assert blame.culprits(stage.scheduler.state) == {1}
    assert stage.worker(3).state is WorkerState.ACTIVE


def test_the_last_worker_gets_further_chances():
    stage = Stage(1)
    stage.begin()
    _, commands = reject_answers_of(stage, 1)
    assert roles(commands + stage.work(1)) == {"data"}
    assert stage.scheduler.finished


def test_a_blamed_worker_is_used_again_when_the_last_other_one_is_lost_between_rounds():
    stage = Stage(2)
    stage.tell(events.Blamed, (1,))
    stage.reply(2, NO_TICKET, Status.FAILED)
    stage.begin()
    assert stage.batches(1)


def test_a_blamed_worker_that_has_also_failed_is_not_used_again_in_that_product():
    # After an exception a worker skips every job of that round, so it would be sent batches for ever.
    stage = Stage(2)
    stage.begin()
    stage.tell(events.Blamed, (1,))
    stage.reply(1, stage.batches(1)[0].ticket, Status.FAILED, TRACEBACK)
    (failure,) = of_kind(events.Fail, stage.reply(2, NO_TICKET, Status.FAILED))
    assert "no worker is left" in failure.message
    stage.tell(events.RoundEnded)
    stage.tell(events.ProductBegan)
    assert stage.worker(1).active


def test_room_that_the_master_set_aside_is_kept_until_another_operand_needs_it():
    stage = Stage(1)
    assert stage.tell(events.RoomWanted, 0, 7, 600, 1000) == [events.Room(0, filled=False)]
    assert stage.tell(events.RoomWanted, 0, 8, 600, 1000) == []
    stage.tell(events.OperandReleased, 7, True)
    assert stage.tell(events.RoomWanted, 0, 7, 600, 1000) == [events.Room(0, filled=True)]
    stage.tell(events.OperandReleased, 7, True)
    assert stage.tell(events.RoomWanted, 0, 8, 600, 1000) == [events.Room(0, filled=False)]


def test_every_state_has_its_moves_and_no_other_move_is_taken():
    assert MOVES.keys() == {*BatchState, *PieceState, *WorkerState}
    with pytest.raises(RuntimeError, match=r"CLOSED to BatchState\.SENT"):
        move(Batch(Worker(1), BatchState.CLOSED), BatchState.SENT)


def free_a_region_in_use(state):
    state.arenas[0].drop(next(iter(state.arenas[0].held.values())))


def lose_a_promise(state):
    next(cell for cell in state.ledger.cells.values() if cell.promises).promises.clear()


def skip_the_queue(state):
    state.ledger.data_queues[0].cursor = len(state.ledger.data_queues[0].entries)


def shrink_the_window(state):
    state.arenas[0].capacity = 1


def shrink_the_answers(state):
    state.round = dataclasses.replace(state.round, answer_bytes=1)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (free_a_region_in_use, "both free and in use"),
        (lose_a_promise, "promises"),
        (skip_the_queue, "queue has passed"),
        (shrink_the_window, "more than its budget"),
        (shrink_the_answers, "answer is over the budget"),
    ],
)
def test_the_invariants_notice_damage(damage, complaint):
    stage = Stage(2)
    stage.begin()
    damage(stage.scheduler.state)
    with pytest.raises(AssertionError, match=complaint):
        stage.scheduler.check_invariants()
