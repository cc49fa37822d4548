"""A node's side of its devices, one period at a time, and servers of plain registers."""

import tomllib

from pymodbus.simulator import DataType, SimData, SimDevice

from edgeopf.node.devices import Devices, parse_devices
from edgeopf.view import Answer, Generator, Line, Output, View
from tests.support.brokers import wait_until

BASE_MVA = 0.1  # so that 1 p.u. is the inverter's 100 kW
VIEW = View(
    *(7, 0.5, 0.1, 0, 0, 0.95, 1.05),
    generators=(Generator(2, 0, 1.2, -1, 1),),
    lines=(Line(4, 6, 7, 0.01, 0.01),),
)


class Loop:
    """The node's side: one period at a time."""

    def __init__(self, text, view=VIEW, batteries=()):
        self.view, problems = view, []
        raw = {"timeout_seconds": 30, "frozen_periods": 0} | tomllib.loads(text)
        self.devices = Devices(parse_devices(raw, [view], 2, problems, batteries), BASE_MVA)
        assert not problems

    def read(self):
        self.devices.start_read()
        wait_until(lambda: not self.devices.busy)
        return self.snapshot()

    def snapshot(self):
        return self.devices.snapshot([self.view])

    def limits(self):
        return self.read().views[0].generators[0][1:5]

    def period(self, p=0.0, q=0.0, status="optimal"):
        self.read()
        return self.write(p, q, status)

    def write(self, p, q, status="optimal"):
        self.devices.write([Answer(7, status, 1, 0, 0, 0, (Output(2, p, q),))] if status else [])
        wait_until(lambda: not self.devices.busy)
        return self.devices.report()[-1]

    def dispatch(self, firmware, ceiling=1.0, q=0.0):
        """A period whose solve takes all the sun up to a ceiling. Returns the P that it planned."""
        p = min(self.read().views[0].generators[0].p_max, ceiling)
        self.write(p, q)
        settle(firmware)
        return p


def settle(firmware, seconds=1):
    firmware.advance(seconds)
    firmware.measure(firmware.output, 1.03)


def plain_server(servers, holding, inputs=(0,), start=0):
    """Serve lists of registers. Returns the address, and the holding registers as written."""
    stored = dict(enumerate(holding, start))

    async def keep(function, first, address, count, registers, values):
        stored.update(enumerate(values or (), address))

    bits = [SimData(0, values=[False] * 16, datatype=DataType.BITS)]
    blocks = [
        [SimData(start, values=list(v), datatype=DataType.REGISTERS)] for v in (holding, inputs)
    ]
    port = servers.listen([SimDevice(1, (bits, bits, *blocks), action=keep)])
    return f'address = "127.0.0.1:{port}"', stored
