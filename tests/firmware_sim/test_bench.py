"""Whole runs, with real node processes, a real broker and real Modbus sockets."""

import json
import signal
import subprocess
import threading

import psutil
import pytest

from edgeopf.fleet.launch.broker import free_port
from edgeopf.fleet.launch.processes import Launcher, python_command
from firmware_sim.cli import main
from firmware_sim.devices.firmware import Firmware
from tests.support import bench
from tests.support.brokers import Mosquitto, wait_until

NOON = '[time]\nstart = "11:00"\nend = "12:00"\ntimeout_seconds = 10\n'


@pytest.fixture
def run(capsys):
    def played(*words, status=0):
        code = main(["run", "--json", *map(str, words)])
        output = capsys.readouterr()
        assert code == status, output.err + output.out[:2000]
        return json.loads(output.out)

    return played


def by_time(result):
    return {step["time"]: step for step in result["steps"]}


def keep_sampling(firmware, power):
    """Take a new sample at each read, as a device with its own clock would."""
    read = firmware.read
    firmware.read = lambda *request: firmware.measure(power, 1.0) or read(*request)


def test_the_default_day(run, tmp_path):
    result = run("--report", tmp_path / "day.html")
    assert (result["nodes"], len(result["steps"])) == (30, 24)
    assert result["uncontrolled"]["max_voltage_excess_pu"] > 0.02
    assert result["controlled"]["max_voltage_excess_pu"] <= 0.002
    assert result["controlled"]["cost"] == pytest.approx(result["ideal_cost"], rel=0.005)
    assert result["uncontrolled"]["cost"] < 0.99 * result["ideal_cost"]
    assert (tmp_path / "day.html").read_text().count("<svg") == 5


def test_the_bundled_fault(run):
    result = run("--scenario", "node-killed")
    steps = by_time(result)
    assert result["controlled"]["max_voltage_excess_pu"] <= 0.002
    assert abs(result["attainable_gap_percent"]) <= 3
    assert [steps[time]["uncommanded"] for time in ("11:30", "12:30", "14:00")] == [[], [7], []]
    assert steps["12:30"]["nodes"] == {"degraded": 29, "absent": 1}
    assert steps["14:00"]["nodes"] == {"optimal": 30}


def test_every_other_fault(run, tmp_path):
    faults = [
        ("10:00", "10:30", 'kind = "link"\nloss = 0.1\ndelay_ms = 2\nbuses = [2, 3]'),
        ("10:30", "11:00", 'kind = "device_silent"\nmeter = 5'),
        ("11:30", "12:30", 'kind = "broker_down"'),
        ("13:00", "13:30", 'kind = "line_switched"\nline = 5'),
        ("13:00", "13:30", 'kind = "line_switched"\nline = 3'),
        ("13:30", "16:00", 'kind = "device_frozen"\nmeter = 2'),
    ]
    text = '[time]\nstart = "09:30"\nend = "16:30"\n[pass]\nrecovery_steps = 0\n'
    text += "".join(f'[[fault]]\nstart = "{a}"\nend = "{b}"\n{rest}\n' for a, b, rest in faults)
    result = run(bench.write_scenario(tmp_path, text), status=1)
    steps = by_time(result)
    assert [own["passed"] for own in result["criteria"]] == [False, True]
    assert min(result["frames"].values()) > 0
    for time in ("10:00", "11:00", "12:30", "13:00", "16:00"):
        assert steps[time]["nodes"] == {"optimal": 5}, time
        costs = [steps[time][name]["cost_per_hour"] for name in ("controlled", "ideal")]
        assert costs[0] == pytest.approx(costs[1], abs=0.5), time
    assert "meter of bus 5" in str(steps["10:30"]["reasons"])
    assert "stale" in str(steps["15:30"]["reasons"])
    assert (steps["12:00"]["nodes"], steps["12:00"]["uncommanded"]) == ({"absent": 5}, [2, 3])
    assert steps["12:00"]["controlled"] == pytest.approx(steps["12:00"]["uncontrolled"], abs=1e-6)


def test_stepped_runs_repeat_and_names_stay_text(run, tmp_path):
    case = bench.FEEDER + "mpc.bus_name = {'a'; '<i>y</i>'; '=1+1'; 'd'; 'e'};"
    path = bench.write_scenario(tmp_path, f'name = "<b>x</b>"\n{NOON}', case)
    first = run(path, "--broker", "embedded", "--report", tmp_path / "run.html")
    assert run(path)["controlled"] == pytest.approx(first["controlled"], rel=1e-6)
    page = (tmp_path / "run.html").read_text()
    assert all(name in page for name in ("&lt;b&gt;x&lt;/b&gt;", "&lt;i&gt;y&lt;/i&gt;", "=1+1"))
    assert not any(markup in page for markup in ("<b>x", "<i>y", "<script", "http://", "https://"))


def test_admm_on_a_users_broker_and_profile(run, tmp_path):
    (tmp_path / "day.csv").write_text("Zeit und Last\ntime;load;solar\n11:00;0,4;1\n12:00;0,6;0,9")
    path = bench.write_scenario(tmp_path, f"{NOON}[pass]\nmax_impaired_steps = 0")
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "lab", "s3cret"], check=True)
    with Mosquitto(settings=["allow_anonymous false", f"password_file {users}"]) as broker:
        url = broker.url.replace("://", "://lab:s3cret@")
        options = "--method", "admm", "--broker", url, "--profile", tmp_path / "day.csv"
        result = run(path, *options)
    assert "s3cret" not in str(result)
    assert result["steps"][0]["uncontrolled"]["solar_mw"] == pytest.approx(1.2)
    assert result["controlled"]["cost"] == pytest.approx(result["ideal_cost"], abs=0.3)


def test_real_time_with_an_external_node_and_external_devices(run, tmp_path, servers, inverter):
    meter = Firmware("meter 5", noise=0, seed=1)
    keep_sampling(meter, -400e3)
    keep_sampling(inverter, 90e3)
    port = servers.serve([inverter, meter])
    text = f"""
        [time]
        mode = "real"
        start = "12:00"
        end = "12:30"
        step_minutes = 10
        speed = 200
        period_seconds = 1
        [firmware]
        ramp_percent_per_second = 200
        [network]
        external_nodes = [4]
        [[inverter]]
        generator = 2
        address = "127.0.0.1:{port}"
        [[meter]]
        bus = 5
        address = "127.0.0.1:{port}"
        unit = 2
        [pass]
        max_voltage_excess_pu = 1
    """
    writes, write = [], inverter.write
    inverter.write = lambda *request: (writes.append(request), write(*request))
    config = tmp_path / "pi" / "bus-4.toml"
    with Launcher() as launcher:
        starter = threading.Thread(
            target=lambda: wait_until(config.exists) and launcher.start_node(config)
        )
        starter.start()
        result = run(bench.write_scenario(tmp_path, text), "--configs", config.parent)
        starter.join()
    last = result["steps"][-1]
    assert "absent" not in last["nodes"]
    assert (
        last["controlled"]["voltage_excess_pu"] < 0.002 < last["uncontrolled"]["voltage_excess_pu"]
    )
    assert last["controlled"]["cost_per_hour"] == pytest.approx(
        last["ideal"]["cost_per_hour"], abs=2
    )
    assert writes
    assert not inverter.commanded  # its node released it on shutting down


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[[meter]]\nbus = 2\naddress = "127.0.0.1:{port}"', "meter of bus 2 at 127.0.0.1"),
        ("[network]\nexternal_nodes = [1, 2, 3, 4, 5]\nstart_seconds = 1", "not online after 1 s"),
    ],
)
def test_missing_hardware_ends_with_status_3(tmp_path, capsys, text, cause):
    path = bench.write_scenario(tmp_path, text.format(port=free_port()))
    assert main(["run", str(path), "--configs", str(tmp_path)]) == 3
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--scenario", "rainy"], "bundled scenario"),
        (["missing.m"], "cannot read"),
        (["--report", "nowhere/day.html"], "no folder"),
    ],
)
def test_bad_input_ends_with_status_2(capsys, words, cause):
    assert main(["run", *words]) == 2
    assert cause in capsys.readouterr().err


def test_nodes_are_small_and_ctrl_c_leaves_none(tmp_path):
    command = python_command(
        "firmware_sim", "run", bench.write_scenario(tmp_path, "[time]\nend = '999:00'")
    )
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("01:00") for line in process.stderr)
            children = psutil.Process(process.pid).children(recursive=True)
            nodes = [child for child in children if "node" in child.cmdline()]
            assert len(nodes) == 5
            assert max(node.memory_info().rss for node in nodes) < 32 << 20
            assert not any("numpy" in m.path for node in nodes for m in node.memory_maps())
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.stderr.read()
            assert process.wait() == 130
        finally:
            process.kill()
    assert not psutil.wait_procs(children, timeout=30)[1]


def test_a_plant_that_differs_from_the_model(run, tmp_path):
    text = """
        [time]
        start = "11:00"
        end = "13:00"
        timeout_seconds = 10
        [plant]
        impedance_factor = [1.1, 1.4]
        load_factor = 0.5
        source_step = [{ start = "11:30", offset_pu = 0.015 }]
        [firmware]
        metered_buses = [1, 5]
        metered_lines = [1]
        [[fault]]
        kind = "false_load"
        bus = 5
        start = "12:00"
        end = "12:30"
        load_mw = 0.6
        [[fault]]
        kind = "sensor_offset"
        bus = 3
        start = "12:30"
        offset_pu = 0.03
        [pass]
        max_cost_gap_percent = 2
    """
    (tmp_path / "map.csv").write_text("bus,node\n1,west\n2,west\n5,west")
    result = run(bench.write_scenario(tmp_path, text), "--areas", tmp_path / "map.csv")
    steps = by_time(result)
    assert (result["nodes"], result["buses"]) == (3, 5)
    assert steps["11:30"]["unsettled_excess_pu"] > 0.01
    assert "bus 3: its measured voltage is off by +0.03" in steps["12:30"]["reasons"][0]
