"""How honest `localize` is, over hundreds of seeded trials on each sky of tests/skies.py."""

import pytest
from skies import BURSTS, NO_BURSTS, count_false_alarms, try_bursts

N_TRIALS = 600


@pytest.mark.parametrize("name", BURSTS)
def test_bursts(record, name):
    found, listed, scatter = record(name, lambda: try_bursts(BURSTS[name], N_TRIALS))
    assert found > 0.98 and listed >= 0.98 and scatter == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", NO_BURSTS)
def test_false_alarms(record, name):
    assert record(name, lambda: count_false_alarms(NO_BURSTS[name], N_TRIALS)) < 0.01 * N_TRIALS
