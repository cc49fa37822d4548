"""An inverter with a battery behind it."""

from typing import NamedTuple

from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.firmware import InverterFirmware
from firmware_sim.devices.models import BATTERY, DER_STORAGE, NAMEPLATE, STORAGE, scale_factor
from firmware_sim.devices.personalities import Personality

SECONDS_IN_AN_HOUR = 3600


class Cells(NamedTuple):
    """In watts and watt-hours."""

    capacity: float
    energy: float  # at the start
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    idle_loss: float = 0.0


class BatteryFirmware(InverterFirmware):
    """Left alone, it rests. Nothing stops it when it is full or empty, so that a bench sees that.

    Its energy moves `pace` times as fast as its timers.
    """

    def __init__(
        self,
        name: str,
        noise: float,
        seed: int,
        plate: Nameplate,
        ramp: float,
        personality: Personality,
        cells: Cells,
    ) -> None:
        super().__init__(name, noise, seed, plate, ramp, personality)
        self.cells, self.pace = cells, 1.0
        self.energy = self.lowest = self.highest = cells.energy
        put, largest = self.image.put, max(plate.p_max, -plate.p_min)
        factor, percent = scale_factor(largest / 2), personality.charge_factor
        put(NAMEPLATE, DERTyp="PV_STOR", MaxChaRte_SF=factor, MaxChaRte=-plate.p_min)
        put(STORAGE, WChaMax_SF=factor, WChaMax=largest, ChaState_SF=percent, ChaGriSet="GRID")
        put(DER_STORAGE, Pct_SF=percent, WH_SF=scale_factor(cells.capacity), WHRtg=cells.capacity)
        put(BATTERY, WChaDisChaMax_SF=factor, WChaRteMax=-plate.p_min, WDisChaRteMax=plate.p_max)
        put(BATTERY, SoC_SF=percent)
        self.supply(plate.p_max, 0j)
        self._show_charge()

    def _moved(self, before: float, seconds: float) -> None:
        ramping = min(abs(self.output.real - before) / self._ramp, seconds)
        self._give((before + self.output.real) / 2, ramping)
        self._give(self.output.real, seconds - ramping)
        if not self.frozen:
            self._show_charge()

    def _give(self, watts: float, seconds: float) -> None:
        cells = self.cells
        drawn = (watts + cells.idle_loss) * self.pace * seconds / SECONDS_IN_AN_HOUR
        self.energy -= max(drawn / cells.discharge_efficiency, drawn * cells.charge_efficiency)
        self.lowest, self.highest = min(self.lowest, self.energy), max(self.highest, self.energy)

    def _show_charge(self) -> None:
        percent = max(0.0, min(100 * self.energy / self.cells.capacity, 100.0))
        for model in (STORAGE, DER_STORAGE, BATTERY):
            self.image.put(model, SoC=percent, ChaState=percent)
