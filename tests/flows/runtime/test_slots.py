from flows.runtime.slots import Slots


def test_a_feeder_goes_back_to_the_worker_that_has_it_open():
    slots = Slots(2)
    assert [slots.ask(feeder).result() for feeder in "ab"] == [0, 1]
    slots.release(0)
    slots.release(1)
    assert [slots.ask(feeder).result() for feeder in "ab"] == [0, 1]

    a, b = slots.ask("a"), slots.ask("b")
    slots.release(1)
    assert b.result(0) == 1 and not a.done()


def test_a_worker_takes_a_new_feeder_in_its_turn_and_another_workers_rather_than_idle():
    slots = Slots(2)
    slots.ask("a"), slots.ask("b")
    a, new, b = slots.ask("a"), slots.ask("new"), slots.ask("b")
    for turn, later in ((new, [a, b]), (b, [a]), (a, [])):
        slots.release(1)
        assert turn.result(0) == 1 and not any(one.done() for one in later)
