"""Reading, checking and writing a node's config."""

import math
import subprocess
import sys
from pathlib import Path

import pytest

from edgeopf.codec import decode, dumps, encode, loads
from edgeopf.errors import InputError
from edgeopf.formats import load
from edgeopf.grid import build
from edgeopf.node.config.reader import read_config
from edgeopf.node.config.writer import dump_config
from edgeopf.transport.address import parse_url
from edgeopf.view import Cost, Generator, Line, View
from tests.support import cases, simulation
from tests.support.configs import ODD_VALUES

SAMPLE = Path(__file__).with_name("samples") / "node-v1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")


def edited(folder, *changes):
    text = TEXT
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / "node.toml"
    path.write_text(text, encoding="utf-8")
    return path


def check(path):
    command = [sys.executable, "-m", "edgeopf", "node", "--check", path]
    return subprocess.run(command, capture_output=True, text=True, timeout=90)


def numbers(record):
    if isinstance(record, tuple):
        return [number for item in record for number in numbers(item)]
    return [] if record is None else [float(record)]


def test_a_version_1_config_opens_in_per_unit():
    config = read_config(SAMPLE)
    bus = config.views[0]
    assert (config.name, config.peers, config.open_lines) == ("north", {1: "south"}, {2})
    assert (config.settings.method, config.timing.period_seconds) == ("admm", 5)
    assert (bus.p_load, bus.b_shunt, bus.reference_angle) == pytest.approx(
        (0.01, 0.05, math.pi / 6)
    )
    curve = Cost(points=((-0.1, 2), (0, 0), (0.1, 2)))
    assert bus.generators == (Generator(2, 0, 0.05, -math.inf, math.inf, Cost((1, 50, 25)), curve),)
    assert bus.lines[0] == Line(1, 1, 2, 0.0058, 0.0029, tap=1.025, rating=0.4)
    assert config.views[1].lines == bus.lines[1:]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_another_encoding_gives_the_same_config(tmp_path, encoding, line_end):
    path = tmp_path / "node.toml"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_config(path) == read_config(SAMPLE)


@pytest.mark.parametrize("name", ["case30pwl", "case30Q", "case89pegase", "case_RTS_GMLC"])
def test_a_written_config_reads_back(tmp_path, name):
    grid = build(load(cases.matpower(name)))
    (config,) = simulation.configs(grid, hosts={view.id: "all" for view in grid.views})
    path = tmp_path / "node.toml"
    path.write_text(dump_config(config), encoding="utf-8")
    again = read_config(path)
    assert numbers(again.views) == pytest.approx(numbers(config.views), rel=1e-14)
    assert dump_config(again) == dump_config(config)
    assert decode(View, loads(dumps(encode(grid.views[0])))) == grid.views[0]


@pytest.mark.parametrize(
    "name",
    ['"\n[[bus]]\\', "=1+1 \U0001f50c", "".join(map(chr, range(300)))],
    ids=["toml", "formula", "controls"],
)
def test_a_bus_name_stays_text(tmp_path, name):
    config = read_config(SAMPLE)._replace(bus_names={2: name})
    path = tmp_path / "named.toml"
    path.write_bytes(dump_config(config).encode())
    assert read_config(path) == config


FAULTS = [
    ('node = "north"', 'node = "a/#"', "node must be 1 to 64 letters"),
    ('prefix = "edgeopf/village"', 'prefix = "+"\nca_file = "gone"', "ca_file: cannot read"),
    ("period_seconds = 5.0", "period_seconds = 0", "period_seconds must be a number from 0.01"),
    ('method = "admm"', 'method = "paper"', "method must be 'newton' or 'admm'"),
    ("load_mw", "load_MW", "bus 2: unknown key 'load_MW'; did you mean load_m"),
    ("load_mvar = 0.06", "load_mvar = nan", "bus 2: load_mvar must be a number"),
    ("v_min_pu = 0.9\n", "v_min_pu = 1.2\n", "bus 3: v_min_pu is above v_max_pu"),
    ("p_max_mw = 0.5\n", "", "generator 2: p_max_mw is missing"),
    ("[0.0, 0.0]", "[0.0, 9.0]", "generator 2: cost_q_points is not convex"),
    ('neighbour = "south"\n', "", "line 1: neighbour must name the other node"),
    ("r_pu = 0.03\nx_pu = 0.02", "r_pu = 0\nx_pu = 0", "line 2: r_pu and x_pu are both zero"),
    ("closed = false", 'closed = "no"', "line 2: closed must be true or false"),
]


def test_check_lists_every_problem_at_once(tmp_path):
    run = check(edited(tmp_path, *(fault[:2] for fault in FAULTS)))
    assert run.returncode == 2
    assert [text for *_, text in FAULTS if text not in run.stderr] == []
    assert all("node.toml: " in line for line in run.stderr.splitlines())


def test_check_passes_a_sound_config_and_refuses_a_broken_certificate(tmp_path):
    run = check(SAMPLE)
    assert run.returncode == 0 and "no problems" in run.stdout
    (tmp_path / "ca.crt").write_text("not a certificate")
    run = check(edited(tmp_path, ("mqtt:", "mqtts:"), ("prefix", 'ca_file = "ca.crt"\nprefix')))
    assert run.returncode == 2 and "ca.crt: cannot load it" in run.stderr


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("format = 1", "format = 3", "needs a newer edgeopf"),
        ("id = 3", "id = 2", "bus 2: listed 2 times"),
        ("id = 3", "id = ", "not valid TOML: .*line 34"),
        ("id = 3", "id = " + "[" * 5000, "nested too deeply"),
        ("id = 3", "id = " + "9" * 5000, "not valid TOML"),
        ("from_bus = 2\nto_bus = 3", "from_bus = 8\nto_bus = 9", "neither bus 8 nor bus 9"),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_config_is_refused_with_its_cause(tmp_path, old, new, text):
    with pytest.raises(InputError, match=text):
        read_config(edited(tmp_path, (old, new)))


def test_any_value_anywhere_gives_a_config_or_an_input_error(tmp_path):
    refused = 0
    for line in {line for line in TEXT.splitlines() if " = " in line}:
        for value in ODD_VALUES:
            try:
                read_config(edited(tmp_path, (line, f"{line.partition(' = ')[0]} = {value}")))
            except InputError:
                refused += 1
    assert refused > 400


def test_a_password_in_the_url_is_never_shown():
    broker = parse_url("mqtts://me:s%40cret@[::1]")
    assert (broker.password, str(broker)) == ("s@cret", "mqtts://[::1]:8883")
    assert "cret" not in repr(broker)
    with pytest.raises(InputError) as refusal:
        parse_url("http://me:secret@host")
    assert "secret" not in str(refusal.value)


def test_a_rating_and_a_capability_curve_come_back(tmp_path):
    keys = "rating_mva = 2.5\ncapability = [[3, 4, 10], [0, -1, 0.5]]\np_min_mw"
    config = read_config(edited(tmp_path, ("p_min_mw", keys)))
    unit = next(unit for view in config.views for unit in view.generators)
    assert unit.s_max * config.base_mva == 2.5
    assert unit.capability[0] == pytest.approx((0.6, 0.8, 2 / config.base_mva))
    (tmp_path / "again.toml").write_text(dump_config(config), encoding="utf-8")
    assert read_config(tmp_path / "again.toml").views == config.views
    with pytest.raises(InputError, match="a or b is not 0"):
        read_config(edited(tmp_path, ("p_min_mw", "capability = [[0, 0, 1]]\np_min_mw")))
