"""Each kind of inverter, with its quirks at full length, under a real node in real time.

    python -m benchmarks.devices [PERSONALITY ...]

The node's solve wants 50 kW and -30 kvar of an inverter with 90 kW of sun. The table gives the time
until the inverter is there, what pysunspec2's client then reads from it, the registers written in
the next 20 s, the node's memory, and the output after the node is killed.
"""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from edgeopf.fleet.launch.broker import Mosquitto
from edgeopf.fleet.launch.processes import Launcher
from edgeopf.report.units import columns
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.firmware import InverterFirmware
from firmware_sim.devices.personalities import INVERTERS, Personality
from firmware_sim.devices.servers import Servers

WANTED, SUN = 50e3 - 30e3j, 90e3
STEADY_SECONDS, REVERSION_SECONDS, PATIENCE_SECONDS, TICK_SECONDS = 20, 25, 60, 0.1
SET_POINTS = ("WSet", "WMaxLimPct", "VarSet", "VarSetPct", "VArMaxPct", "VArWMaxPct")
CONFIG = """
format = 1
node = "{name}"
base_mva = 0.1
[broker]
url = "{url}"
[control]
period_seconds = 5
[[bus]]
id = 1
v_min_pu = 1.0
v_max_pu = 1.0
reference_angle_deg = 0
[[bus.generator]]
row = 1
p_min_mw = -1
p_max_mw = 1
q_min_mvar = -1
q_max_mvar = 1
cost_p = [0, 80]
[[bus.generator]]
row = 2
p_min_mw = 0
p_max_mw = 0.05
q_min_mvar = -0.03
q_max_mvar = -0.03
[devices]
timeout_seconds = {timeout}
[[devices.inverter]]
generator = 2
address = "127.0.0.1:{port}"
without_timer = true
"""


class Trial:
    """An inverter that runs by the real clock."""

    def __init__(self, name: str) -> None:
        plate = Nameplate(0, 100e3, -60e3, 60e3, 110e3)
        self.firmware = firmware = InverterFirmware(
            "inverter 2", 1e-3, 1, plate, 1, INVERTERS[name]
        )
        firmware.supply(SUN, SUN)
        self.written = 0
        write = firmware.write

        def counted(address: int, words: list[int]) -> None:
            self.written += len(words)
            write(address, words)

        firmware.write = counted
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        last = time.monotonic()
        while True:
            time.sleep(TICK_SECONDS)
            now = time.monotonic()
            self.firmware.advance(now - last)
            self.firmware.measure(self.firmware.output, 1.0)
            last = now

    def seconds_until(self, output: complex) -> float | None:
        began = time.monotonic()
        while abs(self.firmware.output - output) > 1e3:
            if time.monotonic() > began + PATIENCE_SECONDS:
                return None
            time.sleep(TICK_SECONDS)
        return time.monotonic() - began


def read_back(servers: Servers, firmware: InverterFirmware) -> str:
    """pysunspec2 neither waits nor retries, so it gets the registers without the link's quirks."""
    mirror = InverterFirmware("mirror", 0, 1, Nameplate(0, 1, 0, 0, 1), 1, Personality(701))
    mirror.image = firmware.image
    client = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", servers.serve([mirror]), timeout=30)
    client.scan()
    client.close()
    points = client.models[firmware.personality.others[-1]][0].points
    values = {name: points[name].cvalue for name in SET_POINTS if name in points}
    return ", ".join(f"{k} {v:g}" for k, v in values.items() if v is not None) or "write-only"


def measure(name: str, servers: Servers, launcher: Launcher, url: str) -> list[str]:
    trial, path = Trial(name), launcher.folder / f"{name}.toml"
    port, timeout = servers.serve([trial.firmware]), 3 if INVERTERS[name].answer_seconds else 1
    path.write_text(CONFIG.format(name=name, url=url, port=port, timeout=timeout))
    node = launcher.start_node(path)
    if (reached := trial.seconds_until(WANTED)) is None:
        sys.exit(f"{name} did not reach its set-point:\n{node.log()}")
    time.sleep(2)  # for the last write to end
    registers, before = read_back(servers, trial.firmware), trial.written
    time.sleep(STEADY_SECONDS)
    written, memory = trial.written - before, psutil.Process(node.process.pid).memory_info().rss
    node.kill()
    time.sleep(REVERSION_SECONDS + 2)
    output = trial.firmware.output / 1e3
    after = f"{output.real:.0f} kW, {output.imag:.0f} kvar"
    return [name, f"{reached:.1f}", registers, str(written), f"{memory / 2**20:.1f}", after]


def main() -> None:
    names = sys.argv[1:] or [name for name, own in INVERTERS.items() if own.axes]
    with (
        Mosquitto() as broker,
        Launcher() as launcher,
        Servers() as servers,
        ThreadPoolExecutor(len(names)) as pool,
    ):
        rows = list(pool.map(lambda name: measure(name, servers, launcher, broker.url), names))
    header = ["Firmware", "Reached, s", "Read back", "Written", "MiB", "Once killed"]
    print(*columns([header, *rows], labelled=True), sep="\n")


if __name__ == "__main__":
    main()
