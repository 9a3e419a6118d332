"""Output that is held ready for an outage."""

import numpy as np
import pytest

from models.resources.firmness import firm_share
from models.resources.kinds import DemandResponse, Inverter, Standby, Window

HOURS = np.arange(24 * 10)
DAYTIME = HOURS[(HOURS % 24 >= 10) & (HOURS % 24 < 20)]


def share(resource, repair_hours, real=(), room=None):
    standby = Standby(~np.isin(HOURS, real), repair_hours)
    return firm_share(resource, Window(DAYTIME, HOURS // 24, HOURS % 24, standby=standby), np.ones(len(DAYTIME)), room)


@pytest.mark.parametrize(("repair_hours", "hours"), [(3, 3), (4, 4), (7, 7), (24, 10), (100, 10)])
def test_a_battery_lasts_the_worst_repair(repair_hours, hours):
    assert share(Inverter(0.0 * HOURS, False, 1.0, 2.0), repair_hours) == pytest.approx(2 / hours)


def test_with_no_room_to_recharge_it_lasts_every_day_of_the_repair():
    battery = Inverter(0.0 * HOURS, False, 1.0, 2.0)
    assert share(battery, 72, room=lambda hours: np.outer([0.0, 9.0], np.ones(len(hours)))) == pytest.approx(2 / 30)


def test_it_also_lasts_a_need_of_the_intact_network():
    assert share(Inverter(0.0 * HOURS, False, 1.0, 2.0), 3, real=DAYTIME[:5]) == pytest.approx(2 / 8)


def test_events_are_those_of_the_intact_network_and_of_one_repair():
    assert share(DemandResponse(2, 10, 0.0), 24) == pytest.approx(1)
    assert share(DemandResponse(2, 10, 0.0), 24, real=DAYTIME[:30]) == pytest.approx(2 / 5)
