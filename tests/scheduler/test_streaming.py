"""Single decisions about slices: who sends which to whom, and what happens when one does not arrive."""

from collections import Counter

import pytest

from hpcbpx.plan.pieces import B, CodedBlock
from hpcbpx.protocol.messages import NO_TICKET, Status
from hpcbpx.scheduler import delivery, events, settings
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


def slices_of(stage):
    """The unanswered slices, by their receivers' jobs."""
    return [job for job, order in stage.orders.items() if isinstance(order, SLICES) and job[0] == order.rank]


def deliver(stage, job, seconds):
    """The slice took so long by the receiver's clock, and at least a second by the master's."""
    del stage.orders[job]
    stage.now = max(stage.now, stage.worker(job[0]).jobs[job[1]].sent + 1)
    return stage.tell(events.Replied, *job, Status.DONE, seconds)


def test_a_piece_comes_in_slices_once_the_job_that_was_making_it_has_failed():
    stage = streaming([2, 2])
    first = stage.begin(readable=frozenset([0]), preload=True)
    reads = of_kind(events.ReadPiece, first)
    stage.tell(events.RoundEnded)
    assert not [each for each in of_kind(SLICES, stage.begin()) if each.piece == reads[0].piece]
    commands = [each for read in reads for each in stage.reply(read.rank, read.ticket, Status.FAILED)]
    commands += stage.wait(0.01) + stage.work(1, 2, 3, 4)
    assert reads[0].piece in [each.piece for each in of_kind(SLICES, commands)]
    assert stage.scheduler.finished


def test_a_reply_that_is_read_after_an_hour_does_not_hide_the_next_freeze():
    stage = streaming()
    first = stage.begin()[0]
    stage.now += 3600
    relay = of_kind(events.RelayPiece, deliver(stage, (first.rank, first.ticket), 0.04))[0]
    stage.wait(5)
    assert stage.worker(relay.source) in [transfer.sender for transfer in stage.worker(relay.rank).overdue]


def test_a_link_is_not_slow_because_the_other_node_shares_the_masters_host():
    stage = streaming(2, scheme="uncoded")
    stage.begin(master_host="host0")
    for job in slices_of(stage):
        deliver(stage, job, 0.001 if job[0] == 1 else 0.04)
    stage.wait(0.001)
    assert stage.scheduler.state.network.typical_rate == pytest.approx(100e6, rel=0.2)


def test_a_node_whose_first_slice_queued_at_the_master_has_no_slow_link():
    stage = streaming(9, shape=(600, 2048, 600))
    sent = stage.begin()
    for command in sent:  # one after another, at 1 Gbit/s
        stage.now += len(command.part) / 120e6
        stage.reply(command.rank, command.ticket)
        network = stage.scheduler.state.network
        assert not any(network.is_slow(link.inbound) for link in network.links)
    assert network.typical_rate


def test_a_node_that_once_sent_slowly_passes_slices_on_in_the_next_round():
    stage = streaming(3)
    stage.begin()
    stage.work(1, 2, 3)
    stage.tell(events.RoundEnded)
    outbound = stage.scheduler.state.network.links[0].outbound
    outbound.forget_rate()
    outbound.note(1.0)
    relays = of_kind(events.RelayPiece, stage.begin() + stage.work(1, 2, 3))
    assert 1 in {relay.source for relay in relays}


def test_a_node_does_not_encode_a_block_whose_slices_are_coming():
    stage = streaming([2, 2, 2], scheme="polynomial", tolerate=1, encode_on="nodes")
    stage.begin()
    state = stage.scheduler.state
    batch = state.waiting[stage.worker(1)]
    coded = next(piece for piece in batch.pieces if isinstance(piece, CodedBlock))
    assert delivery.way_of(state, batch, coded) is delivery.Way.ENCODE
    # As when another rank of the node leaves this block to the master.
    state.network.want(0, [state.network.copy_of(0, coded, batch.regions[coded], stage.plan.size_of(coded))])
    assert delivery.way_of(state, batch, coded) is delivery.Way.WAIT


def test_a_rank_finds_room_although_its_frozen_sibling_has_pinned_the_nodes_share():
    trial, stage = (streaming([2, 1], shape=(40_000, 100, 100)) for _ in range(2))
    trial.begin()
    frozen = trial.scheduler.state.waiting[trial.worker(1)]
    stage.begin(piece_bytes=sum(region.size for region in frozen.regions.values()))
    stage.reply(3, NO_TICKET, Status.FAILED)
    for _ in range(20):
        stage.work(2)
        stage.wait(2)
    assert stage.scheduler.finished
