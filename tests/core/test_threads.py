"""Threads over subtrees change nothing but the time."""

import threading

import pytest

from edgeopf._core import make_agent, router, threads
from edgeopf.in_process import solve_in_process
from edgeopf.view import Line, Settings
from tests.support.synthetic import feeder, move_loads, with_lines


def solve_with(count, monkeypatch, views, starts=()):
    monkeypatch.setenv("OMP_NUM_THREADS", str(count))
    answers, _ = solve_in_process(views, Settings(), {start.id: start for start in starts})
    return list(answers)


@pytest.mark.parametrize("loops", [0, 150])
def test_the_answers_are_the_same_to_the_last_bit(loops, monkeypatch):
    views = feeder(2500, 1, loops)
    cold = solve_with(1, monkeypatch, views)
    assert cold[0].status == "optimal"
    assert solve_with(5, monkeypatch, views) == cold
    moved = move_loads(views, 0.02)
    assert solve_with(3, monkeypatch, moved, cold) == solve_with(1, monkeypatch, moved, cold)


def test_many_small_feeders_of_one_substation_are_shared_out():
    lines = [Line(k, 1 if k % 5 == 1 else k, k + 1, 0.01, 0.01) for k in range(1, 2001)]
    agents = [make_agent(view, Settings()) for view in with_lines(feeder(2001), lines)]
    hub = router.Router()
    hub.start(agents)
    for _ in range(15 * len(agents)):  # past the election
        hub.work(briefly=True)
    assert hub.busy
    workers = threads.Workers(hub, 16)
    workers.serve()
    workers.close()
    assert workers.piece_count > 8
    assert {agent.answer().status for agent in agents} == {"optimal"}


def test_an_interruption_stops_the_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(threads, "TICK_SECONDS", 0)
    agents, before = (
        [make_agent(view, Settings()) for view in feeder(20000)],
        threading.active_count(),
    )

    def interrupt():
        if threading.active_count() > before:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        router.run(agents, interrupt)
    assert threading.active_count() == before


@pytest.mark.parametrize(("wish", "count"), [("3", 3), (" 1 ", 1), ("999", 8)])
def test_the_user_may_choose_the_count(wish, count, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", wish)
    assert threads.thread_count() == count


@pytest.mark.parametrize("wish", ["", "0", "-2", "4,2", "many", "9" * 5000])
def test_any_other_wish_is_ignored(wish, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    usual = threads.thread_count()
    monkeypatch.setenv("OMP_NUM_THREADS", wish)
    assert threads.thread_count() == usual
