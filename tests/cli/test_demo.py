"""`edgeopf demo` and `edgeopf bench`."""

import json
import re
import subprocess
import sys

import psutil
import pytest

from edgeopf.cli import bench, main
from edgeopf.fleet.launch.broker import Mosquitto, free_port
from tests.support.feeders import write_feeder


def cells(table, label):
    return re.search(rf"^  {re.escape(label)} +(\S+) +(\S+)$", table, re.MULTILINE).groups()


def test_the_demo_solves_by_both_methods(capsys, tmp_path):
    with Mosquitto() as broker:
        assert main(["demo", "--broker", broker.url, "--report", str(tmp_path / "demo.html")]) == 0
    out = capsys.readouterr().out
    assert "would reach 1.071 p.u." in out  # by PYPOWER's runpf
    assert cells(out, "Status") == ("optimal", "optimal")
    assert list(map(float, cells(out, "Cost per hour"))) == pytest.approx([-54.059] * 2, rel=1e-3)
    assert "optimal (newton, over MQTT)" in (tmp_path / "demo.html").read_text()


def test_the_demo_starts_its_own_broker_and_leaves_no_process(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("edgeopf.cli.demo.FEEDER", write_feeder(tmp_path / "small.m", buses=3))
    before = set(psutil.Process().children(recursive=True))
    assert main(["demo"]) == 0
    assert set(psutil.Process().children(recursive=True)) <= before
    assert cells(capsys.readouterr().out, "Status") == ("optimal", "optimal")


def test_the_demo_reports_an_unreachable_broker(capsys):
    address = f"127.0.0.1:{free_port()}"
    assert main(["demo", "--broker", f"mqtt://{address}"]) == 3
    assert address in capsys.readouterr().err.splitlines()[-1]


def test_the_bench_runs_without_numpy():
    code = (
        "import sys; sys.modules['numpy'] = None; from edgeopf.cli import main\n"
        "sys.exit(main(['bench', '--json', '--seconds', '0']))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    methods = json.loads(run.stdout)["methods"]
    assert [figures["status"] for figures in methods.values()] == ["optimal", "optimal"]
    assert all(figures["bus_iteration_seconds"] > 0 for figures in methods.values())


def test_the_bench_fails_if_the_methods_disagree(capsys, monkeypatch):
    monkeypatch.setattr(bench, "AGREEMENT", 0)
    assert main(["bench", "--seconds", "0"]) == 1
    out, err = capsys.readouterr()
    assert cells(out, "Solves timed") == ("1", "1")
    assert "do not trust this build" in err
