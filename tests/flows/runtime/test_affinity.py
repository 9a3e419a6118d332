from flows.runtime.affinity import WorkerAffinity


def test_a_feeder_goes_back_to_the_worker_that_has_it_open():
    affinity = WorkerAffinity(2)
    assert [affinity.acquire(feeder).result() for feeder in "ab"] == [0, 1]
    affinity.release(0)
    affinity.release(1)
    assert [affinity.acquire(feeder).result() for feeder in "ab"] == [0, 1]

    a, b = affinity.acquire("a"), affinity.acquire("b")
    affinity.release(1)
    assert b.result(0) == 1 and not a.done()


def test_a_worker_takes_a_new_feeder_in_its_turn_and_another_workers_rather_than_idle():
    affinity = WorkerAffinity(2)
    affinity.acquire("a"), affinity.acquire("b")
    a, new, b = affinity.acquire("a"), affinity.acquire("new"), affinity.acquire("b")
    for turn, later in ((new, [a, b]), (b, [a]), (a, [])):
        affinity.release(1)
        assert turn.result(0) == 1 and not any(one.done() for one in later)
