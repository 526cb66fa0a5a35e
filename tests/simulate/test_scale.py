from collections import Counter

import pytest

from hpcbpx.options import Options
from hpcbpx.scheduler.choice import Choice
from hpcbpx.scheduler.master import Scheduler
from hpcbpx.simulate.dry_run import dry_run
from tests.simulate.test_dry_run import UNCODED, case_of, day_of


def test_reviews_grow_rarer_as_they_grow_dearer(monkeypatch):
    reviews, review = [], Scheduler._review
    monkeypatch.setattr(Scheduler, "_review", lambda scheduler: reviews.append(review(scheduler)))
    case = case_of((256, 400 * 256, 1024), 400)
    outcome = dry_run(case, UNCODED, case.good_day, full=True)
    assert 0 < len(reviews) * 400 * 25e-6 < outcome.seconds / 5


def test_idle_workers_take_turns_to_seek_lost_work(monkeypatch):
    searches, search = Counter(), Choice._of_other_nodes

    def counted(choice):
        searches[choice._state.now, choice._worker.rank] += 1
        return search(choice)

    monkeypatch.setattr(Choice, "_of_other_nodes", counted)
    case = case_of((64, 60 * 256, 256), 60)
    outcome = dry_run(case, Options(tolerate=0), day_of(60, {0: 0.0, 7: 0.0}), full=True)
    assert outcome.reassigned_fraction == pytest.approx(2 / 60)
    once_idle = Counter(now for now, _ in searches if now > 0.1)
    assert max(once_idle.values()) <= 17  # sixteen, and one that has just answered
    assert min(Counter(rank for _, rank in searches if rank not in (1, 8)).values()) > 3
