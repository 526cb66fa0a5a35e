"""Single decisions about slices: who sends which to whom, and what happens when one does not arrive."""

from collections import Counter

import pytest

from hpcbpx.plan.pieces import B, CodedBlock
from hpcbpx.protocol.messages import NO_TICKET, Status
from hpcbpx.scheduler import events, settings
from tests.scheduler.stage import Stage, of_kind, roles

SLICES = events.SendPiece | events.RelayPiece


def streaming(sizes=5, **options):
    return Stage(sizes, relay="on", **options)


def test_the_master_has_only_a_few_slices_under_way_and_spreads_them():
    commands = streaming().begin()
    assert commands == of_kind(events.SendPiece, commands)
    assert len(commands) == settings.MASTER_WINDOW + 1  # these slices are a little below the usual size
    assert len({(command.piece, command.part) for command in commands}) == len(commands)
    assert len({command.rank for command in commands if command.piece.operand == B}) == 3


def test_a_slice_is_passed_on_before_the_rest_of_its_piece_has_come():
    stage = streaming()
    first = stage.begin()[0]
    relays = of_kind(events.RelayPiece, stage.reply(first.rank, first.ticket))
    assert relays
    assert {(relay.source, relay.piece, relay.part) for relay in relays} == {
        (first.rank, first.piece, first.part)
    }
    assert len(first.part) < stage.plan.size_of(first.piece)


@pytest.mark.parametrize("sizes", [5, [2, 1, 3]])
def test_each_byte_leaves_the_master_once_and_reaches_a_node_once(sizes):
    stage = streaming(sizes, scheme="uncoded")
    slices = of_kind(SLICES, stage.begin() + stage.work(*range(1, 7)))
    assert stage.scheduler.finished
    assert sum(len(each.part) for each in of_kind(events.SendPiece, slices)) == 2 * 2048**2 * 8
    arrivals = Counter((stage.worker(each.rank).node, each.piece, each.part) for each in slices)
    assert set(arrivals.values()) == {1}


def test_answers_return_while_operands_still_go_out():
    stage = streaming(shape=(2048, 6000, 6000))
    kinds = [type(command) for command in stage.begin() + stage.work(*range(1, 6))]
    assert events.SendPiece in kinds[kinds.index(events.Store) :]


def test_both_ends_of_an_overdue_slice_are_asked_for_a_sign_of_life():
    stage = streaming()
    first = stage.begin()[0]
    relay = of_kind(events.RelayPiece, stage.reply(first.rank, first.ticket))[0]
    assert not of_kind(events.AskForLife, stage.wait(0.01))
    assert {relay.source, relay.rank} <= {ping.rank for ping in of_kind(events.AskForLife, stage.wait(5))}


@pytest.mark.parametrize("killed", [False, True], ids=["frozen", "killed"])
def test_slices_go_round_a_node_that_stops_while_it_is_their_only_holder(killed):
    stage = streaming()
    first = stage.begin()[0]
    stage.reply(first.rank, first.ticket)
    others = {1, 2, 3, 4, 5} - {first.rank}
    # Its relays hang, so their receivers cannot answer them.
    for job, order in list(stage.orders.items()):
        if getattr(order, "source", None) == first.rank:
            del stage.orders[job]
    commands = stage.reply(first.rank, NO_TICKET, Status.FAILED) if killed else []
    for _ in range(50):
        while jobs := [
            job
            for job, order in stage.orders.items()
            if job[0] in others and first.rank not in (order.rank, getattr(order, "source", 0))
        ]:
            commands += stage.reply(*jobs[0])
            while stage.checks:
                commands += stage.tell(events.Checked, stage.checks.pop(0).cell.number)
        commands += stage.wait(1)
    assert stage.scheduler.finished
    assert "parity" in roles(commands)
    again = [each for each in of_kind(events.SendPiece, commands) if each.piece == first.piece]
    assert [each.part for each in again].count(first.part) == 1


@pytest.mark.parametrize(("seconds_per_reply", "on_master"), [(0.02, True), (1e-6, False)])
def test_the_master_encodes_only_where_the_link_is_slow(seconds_per_reply, on_master, monkeypatch):
    monkeypatch.setattr("tests.scheduler.stage.RATE", 100e9)
    stage = Stage(5)
    commands = stage.begin()
    stage.reply(5, NO_TICKET, Status.FAILED)

    def pass_time():
        stage.now += seconds_per_reply

    commands += stage.work(1, 2, 3, 4, until=pass_time)
    assert stage.scheduler.finished
    coded = [each for each in of_kind(events.SendPiece, commands) if isinstance(each.piece, CodedBlock)]
    assert (bool(coded), bool(of_kind(events.EncodePiece, commands))) == (on_master, not on_master)
