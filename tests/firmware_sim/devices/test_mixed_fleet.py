"""A night and a noon of real nodes with field inverters. The bundled scenario has the whole day."""

import json

from firmware_sim.cli import BUNDLED, main
from firmware_sim.devices.personalities import INVERTERS
from firmware_sim.scenario.reader import read_scenario
from tests.support import bench

SCENARIO = """
[time]
start = "00:00"
end = "13:00"
step_minutes = 720
timeout_seconds = 10
[firmware]
meters = "213"
[[inverter]]
generator = 2
firmware = "sleeping"
without_timer = true
[[inverter]]
generator = 3
firmware = "123-only"
link = "serial"
[pass]
min_solar_percent = 97
max_impaired_steps = 0
"""


def test_the_band_holds_and_the_sun_is_found(tmp_path, capsys):
    status = main(["run", "--json", str(bench.write_scenario(tmp_path, SCENARIO))])
    result = json.loads(capsys.readouterr().out)
    assert status == 0, result["criteria"]
    assert result["uncontrolled"]["max_voltage_excess_pu"] > 0.01
    assert result["controlled"]["curtailed_mwh"] > 0


def test_no_inverter_of_the_bundled_fleet_reports_available_power():
    units = read_scenario(BUNDLED["mixed-fleet"]).plant.units.values()
    assert len({(unit.personality, unit.link) for unit in units}) == 7
    assert not any(INVERTERS[unit.personality].reports_available for unit in units)
