"""Configs whose buses have phases."""

import random
import re
import subprocess
import sys
from math import inf, sqrt
from pathlib import Path

import pytest

from edgeopf.errors import InputError
from edgeopf.fleet.provision.areas import by_devices
from edgeopf.node.config.reader import read_config
from edgeopf.node.config.writer import dump_config
from edgeopf.view import GROUND, Band
from tests.support import estate, simulation
from tests.support.configs import ODD_VALUES

SAMPLE = Path(__file__).with_name("samples") / "node-v2.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")
KV, BASE_MVA = 12.47 / sqrt(3), 0.1
OHMS = KV**2 / BASE_MVA


def read(folder, text, encoding="utf-8"):
    path = folder / "node.toml"
    path.write_text(text, encoding=encoding)
    return read_config(path)


def numbers(record):
    if isinstance(record, tuple):
        return [number for item in record for number in numbers(item)]
    return [] if record is None else [record]


def test_a_version_2_config_opens_in_per_unit():
    config = read_config(SAMPLE)
    mill, lines = config.views[1].phases, config.lines()
    assert (config.bus_names[2], config.peers, config.open_lines) == ("mühle", {3: "east"}, {4})
    assert (mill.nodes, mill.unbalance_max, config.nodes[3]) == ((1, 2, 3, 0), 0.02, (1,))
    assert mill.bands[2] == Band((2, GROUND), 0.95, 1.05)
    (load,) = mill.loads
    assert (load.terminal, config.load_names[2], load.law[-1].up_to) == ((1, 2), ("Load.l",), inf)
    assert load[1:4] == pytest.approx((0.8, 0.2, sqrt(3)))
    g, b = lines[3].coupling.admittance
    assert -OHMS / complex(g[1], b[1]) == pytest.approx(0.5 + 0.4j)
    assert (b[0] + b[1]) / OHMS == pytest.approx(0.640884901e-6)
    assert lines[3].coupling.ratings == pytest.approx((400 * KV / 1e3 / BASE_MVA,) * 2)
    assert config.regulators[1][:6] == pytest.approx((True, 1.00625, 0.00625, 0.9, 1.1, 0.01))
    assert (config.capacitors[1].step, len(config.capacitors[1].steps)) == (1, 2)


def test_editing_a_capacitors_steps_changes_the_shunt(tmp_path):
    shunts = [
        read(tmp_path, TEXT.replace("steps_in = 1", f"steps_in = {step}"))
        .views[1]
        .phases.shunt.b[0]
        for step in (0, 2)
    ]
    assert (shunts[1] - shunts[0]) * BASE_MVA == pytest.approx(0.04, rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_another_encoding_gives_the_same_config(tmp_path, encoding):
    assert read(tmp_path, TEXT, encoding)[3:] == read_config(SAMPLE)[3:]


def test_a_feeders_configs_read_back_and_both_ends_of_a_line_agree_to_the_bit(tmp_path):
    grid, seen = estate.grid(), {}
    for config in simulation.configs(grid, hosts=by_devices(grid)):
        back = read(tmp_path, dump_config(config))
        assert numbers(back.views) == pytest.approx(numbers(config.views), rel=1e-9, abs=1e-9)
        assert back[-5:] == config[-5:]
        for row, line in back.lines().items():
            whole = line, back.regulators.get(row)
            assert seen.setdefault(row, whole) == whole
    assert {line.row for line in grid.open_lines} < seen.keys()


def test_reading_needs_neither_numpy_nor_opendss():
    script = "import sys; from edgeopf.cli import main; status = main(sys.argv[1:]); "
    script += "sys.exit(status or bool({'numpy', 'dss'} & sys.modules.keys()))"

    subprocess.run([sys.executable, "-c", script, "node", "--check", SAMPLE], check=True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 2", 'format = "2"', "^[^\n]*format must be a whole number, not '2'$"),
        ('"newton"', '"admm"', "admm cannot solve by phase"),
        ("nodes = [1, 2, 3, -1]", "nodes = [1, 2, 2, -1]", "bus 2: nodes must be a list of 1 to"),
        (
            "nodes = [2, 3]\nload",
            "nodes = [2, 4]\nload",
            r"\('Load.l'\): nodes must be .* not .2, 4",
        ),
        ("law = 1", "law = 2", r"no \[\[law\]\] has the id 2"),
        ("up_to_pu = inf", "up_to_pu = 2", "law 1: it needs .* the last to inf"),
        ("[3], v_min_pu = 0.95", "[3], v_min_pu = 1.1", "bus 2 band entry 3: v_min_pu is above"),
        (
            "steps_in = 1",
            "steps_in = 3",
            "capacitor 1: steps_in must be a whole number from 0 to 2",
        ),
        ("p_max_mw = inf", "p_max_mw = 5", "generator 1: a source has infinite limits"),
        ("[1.02, 1.02, 1.02]", "[1.02, 1.02]", "vm_pu must be a list of 3 numbers"),
        ("[[0.5]]\nx_ohm = [[0.4]]", "[[0]]", "line 3: its impedance is zero"),
        ("[0.1, 0.4],", "[0.1],", "line 2: r_ohm must be 2 rows of 2"),
        ("r_ohm = [[0.5]]", "r_ohms = [[0.5]]", "line 3: unknown key 'r_ohms'; did you mean r_ohm"),
        ("far_nodes = [1]", "far_nodes = [1, 2]", "line 4: another line has other far_nodes"),
        ("tapped_bus = 2", "tapped_bus = 3", "line 1 regulator: tapped_bus must be 1 or 2"),
        ("tap_max = 1.1", "tap_max = 1.0", "stated_at_tap must lie from tap_min to tap_max"),
    ],
)
def test_a_broken_config_is_refused_with_its_cause(tmp_path, old, new, words):
    assert old in TEXT
    with pytest.raises(InputError, match=words):
        read(tmp_path, TEXT.replace(old, new, 1))


def test_any_value_anywhere_gives_a_config_or_an_input_error(tmp_path):
    rng, refused = random.Random(1), 0
    values = list(re.finditer(r'(?<=[ \[])(-?(inf|\d[\d.e-]*)|\[[^\[\]\n]*\]|".*?")', TEXT))
    for _ in range(200):
        start, end = rng.choice(values).span()
        try:
            read(tmp_path, TEXT[:start] + rng.choice([*ODD_VALUES, "0", "1e15"]) + TEXT[end:])
        except InputError:
            refused += 1
    assert refused > 150
