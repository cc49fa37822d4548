"""A node whose broker hangs from the start, with a real process and a Modbus inverter."""

import socket

from edgeopf.fleet.launch.processes import Launcher
from edgeopf.fleet.provision.configs import node_configs
from edgeopf.node.config.reader import Timing
from edgeopf.node.config.writer import dump_config
from edgeopf.transport.address import Broker
from edgeopf.transport.mqtt import CONNECT_SECONDS, Connection
from edgeopf.view import Settings
from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.firmware import InverterFirmware
from firmware_sim.devices.servers import Servers
from tests.support import village
from tests.support.brokers import wait_until


def test_polling_goes_on_while_the_broker_hangs():
    """The listener never accepts, so the TLS handshake gets no answer."""
    with socket.create_server(("127.0.0.1", 0)) as mute:
        connection = Connection(Broker(*mute.getsockname(), tls=True), "node", ["topic"])
        for _ in range(3):
            assert connection.poll(CONNECT_SECONDS) == []
        assert not connection.error  # a blocking connect would have had to time out
        connection.close()


def test_the_node_defends_its_voltage_while_the_broker_hangs(tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        Servers() as servers,
        Launcher() as launcher,
    ):
        inverter = InverterFirmware("solar", 1e-3, 1, Nameplate(0, 1.4e6, -3e5, 3e5, 1.5e6), 1.0)
        broker = Broker(*mute.getsockname(), tls=True)
        config = node_configs(village.grid(), broker, Settings(), Timing(0.2))[3]
        port = servers.serve([inverter])
        devices = f'[[devices.inverter]]\ngenerator = 2\naddress = "127.0.0.1:{port}"\n'
        path = tmp_path / "node.toml"
        path.write_text(
            f"{dump_config(config)}[devices]\ntimeout_seconds = 5\n{devices}nominal_volts = 400"
        )

        def voltage():
            inverter.advance(0.1)
            vm = 1.02 + (0.05 * inverter.output.real + 0.04 * inverter.output.imag) / 1e6
            inverter.measure(inverter.output, vm)
            return vm

        inverter.supply(1.4e6, 1.4e6)
        wait_until(lambda: voltage() > 1.085)
        node = launcher.start_node(path)
        wait_until(lambda: abs(voltage() - 1.05) < 0.005)
        assert "its local defence has moved its set-points" in node.log()
