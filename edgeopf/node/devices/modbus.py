"""One Modbus TCP connection, shared by the devices behind an address."""

import logging
import struct
from collections.abc import Callable

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from edgeopf.node.devices.driver import DeviceError, RefusedError
from edgeopf.node.devices.registers import Register

# pymodbus would log each failure with a dump of frames; the node reports a fault once.
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "no path through the gateway",
    11: "no answer behind the gateway",
}


class Port:
    """Blocking requests, from one thread. It connects on demand."""

    def __init__(self, host: str, port: int, timeout_seconds: float) -> None:
        self._client = ModbusTcpClient(host, port=port, timeout=timeout_seconds, retries=0)

    def read(self, unit: int, address: int, count: int, table: str = "holding") -> list[int]:
        client = self._client
        call = client.read_holding_registers if table == "holding" else client.read_input_registers
        what = f"reading register {address}"
        words = self._ask(what, lambda: call(address, count=count, device_id=unit)).registers
        if len(words) != count:
            raise DeviceError(f"{what}: got {len(words)} registers, not {count}")
        return list(words)

    def write(self, unit: int, address: int, words: list[int]) -> None:
        self._ask(
            f"writing register {address}",
            lambda: self._client.write_registers(address, words, device_id=unit),
        )

    def value(self, unit: int, register: Register) -> float:
        return register.decode(self.read(unit, register.address, register.size, register.table))

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _ask(self, what: str, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if not self._client.connect():  # type: ignore[no-untyped-call]
            raise DeviceError("cannot connect")
        try:
            response = request()
        except (ModbusException, OSError, ValueError, struct.error):
            self.close()  # or a late answer could be taken for the next request's
            raise DeviceError("no answer") from None
        if response.isError():
            code = response.exception_code
            raise RefusedError(f"{what}: {_EXCEPTIONS.get(code, f'exception {code}')}")
        return response
