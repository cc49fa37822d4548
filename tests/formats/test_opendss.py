"""Reading OpenDSS scripts: what they may do, how they may be spelled, and what is refused."""

import codecs
import os
import re
import shutil
import subprocess
from contextlib import suppress

import numpy as np
import pytest
from dss import DSS, DSSException

import edgeopf
from edgeopf.demo import UNBALANCED
from edgeopf.formats import opendss
from edgeopf.formats.opendss import rules
from tests.support.opendss import variant, without_child

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def quick(monkeypatch, tmp_path):
    without_child(monkeypatch)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def marking_library(tmp_path_factory):
    """Loading it makes the file `loaded` in the working folder."""
    library = tmp_path_factory.mktemp("library") / "model.so"
    code = 'int creat(); __attribute__((constructor)) void f(void) { creat("loaded", 0600); }'
    command = ["cc", "-w", "-std=gnu11", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(command, input=code, text=True, check=True)
    return library


def refusal(path):
    with pytest.raises(edgeopf.InputError) as caught:
        edgeopf.load(path)
    return str(caught.value)


def assert_same(feeder, other):
    assert (feeder.buses, feeder.demands) == (other.buses, other.demands)
    assert feeder.inverters == other.inverters
    assert np.array_equal(feeder.volts, other.volts)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def run_unguarded(path):
    """Let OpenDSS run a script as it is, to show that the script does have an effect."""
    engine = DSS.NewContext()
    engine.AllowChangeDir = engine.AllowEditor = engine.AllowForms = False
    engine.DataPath = str(path.parent)
    with suppress(DSSException):
        engine.Text.Command = f'Redirect "{path}"'


SHAPE = "New LoadShape.day npts=2 mult=[1 2]"
METER = "New EnergyMeter.m Line.trunk1"


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    "lines",
    [
        "Solve; Show voltages",
        "Solve; sh powers",
        "Solve; Export voltages stolen.csv",
        "Save circuit dir=copy",
        "Dump",
        "Set Recorder=yes",
        "Set tracecontrol=yes",
        "Set QueryLog=yes; ? Line.mill.length",
        "Set DataPath=made",
        f"{METER}; Set DemandInterval=yes DIverbose=yes; Solve mode=daily; CloseDI",
        f"{METER}; Solve; EnergyMeter.m.action=zonedump",
        f"{SHAPE} action=dblsave",
        f"{SHAPE}; ~ act=s",
        f"{SHAPE} dblfile=variant.dss sngsave",
        f"{SHAPE}; BatchEdit LoadShape..* action=d",
        f"{SHAPE}; var @how=dblsave; LoadShape.day.action=@how",
        "Edit RegControl.regulator debugtrace=yes",
        "New Generator.g bus1=village kV=12.47 kW=1 DEB=true",
        "Solve; Solve mode=harmonics",
    ],
)
def test_a_statement_that_writes_is_skipped(tmp_path, lines):
    path = variant(tmp_path, *lines.split("; "))
    before = contents(tmp_path)
    feeder = edgeopf.load(path)
    assert contents(tmp_path) == before
    assert any("skipped" in notice and f"{path}, line" in notice for notice in feeder.notices)
    run_unguarded(path)
    assert contents(tmp_path) != before


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    "line",
    [
        "New Generator.g bus1=village UserModel={}",
        "New Generator.g bus1=village shaftm={}",
        "New Generator.g bus1=village D=1 {}",
        "New Storage.s bus1=village DynaDLL={}",
        "PVSystem.ridge.usermodel={}",
        "New CapControl.c capacitor=village element=Line.trunk1 UserModel={}",
    ],
)
def test_a_library_is_never_loaded(tmp_path, marking_library, line):
    library, mark = shutil.copy(marking_library, tmp_path), tmp_path / "loaded"
    path = variant(tmp_path, line.format(library))
    assert re.fullmatch(f"{path}, line 2: .* it would load a library", refusal(path))
    assert not mark.exists()
    run_unguarded(path)
    assert mark.exists()


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("DOScmd touch ran", "line 2: DOScmd is refused"),
        ("dos touch ran", "line 2: DOScmd is refused"),
        ("Distribute kW=10", "line 2: the command distribute is refused"),
        ("Rephase StartLine=Line.ridge PhaseDesignation=2", "the command rephase is refused"),
        ("NewActor", "the command newactor is refused"),
        ("Nwe Line.x", "line 2: OpenDSS has no command Nwe"),
        ("New Lien.x", "line 2: Lien.x is of no class"),
        ("; New Line.x lenght=3", "line 3: there is no line property lenght"),
        ("New Line.x linecode=nothing", "line 2: Line.x.LineCode: LineCode object"),
        ("New Load.x kW=many", "line 2: "),
        ("New Load.x kW=@size", "line 2: the variable @size has no value"),
        ("Redirect nowhere.dss", "line 2: there is no file nowhere.dss"),
        (r"Redirect C:\feeders\a.dss", "name it relative to the script"),
        ("Redirect variant.dss", "more than 16 deep"),
        ("Redirect .", "is not an ordinary file"),
        ("New Line.x bus1=mill bus2=y length=0; Solve", "line 2: Line.x: its impedance is zero"),
        ("Set AllowDuplicates=yes; New Load.marsh bus1=mill", "another element has the same name"),
        ("Clear", "it defines no circuit"),
        ("Set CktModel=Positive", "line 2: a positive-sequence circuit is not modelled"),
        ("New Isource.i bus1=village amps=1", "line 2: Isource.i: the class Isource is not"),
        ("New IndMach012.m bus1=crusher kV=0.48 kW=5", "IndMach012.m: the class"),
        ("PVSystem.crusher.balanced=yes", "PVSystem.crusher: Balanced=yes is not modelled"),
        ("PVSystem.ridge.%PminNoVars=10", "PVSystem.ridge: %PminNoVars"),
        ("PVSystem.ridge.model=2", "PVSystem.ridge: model=2 cannot be dispatched"),
        ("New Load.x bus1=village.1.2.3.4 kV=12.47 Rneut=5", "Load.x: Rneut is not modelled"),
        ("Open Load.crusher 1 2", "Load.crusher: with only some of its phases open"),
        ("Vsource.source.frequency=50", "Vsource.source: OpenDSS does not hold it"),
    ],
)
def test_a_refusal_names_its_place_and_cause(tmp_path, lines, message):
    path = variant(tmp_path, *lines.split("; "))
    before = contents(tmp_path)
    assert message in (text := refusal(path))
    assert ".dss" in text.split(": ")[0]
    assert contents(tmp_path) == before


@pytest.mark.usefixtures("quick")
def test_the_limits_of_size(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "endless")
    assert "not an ordinary file" in refusal(variant(tmp_path, "New LoadShape.s csvfile=endless"))
    path = variant(tmp_path, *["Redirect part.dss"] * 100)
    (tmp_path / "part.dss").write_text("Set LoadMult=1\n" * 10)
    for limit, value, message in (
        ("MAX_STATEMENTS", 1000, "more than 1,000 statements"),
        ("MAX_TOTAL_BYTES", 10_000, "add up to more than 10,000 bytes"),
        ("MAX_FILE_BYTES", 3000, "larger than the limit of 3,000 bytes"),
    ):
        monkeypatch.setattr(rules, limit, value)
        assert message in refusal(path)


def test_the_child_has_limits_of_time_and_memory(tmp_path, monkeypatch):
    huge = variant(tmp_path, "New Line.x phases=30000")
    assert refusal(huge).startswith(f"{huge}, line 2: ")
    monkeypatch.setattr(rules, "MAX_SECONDS", 0.05)
    assert "not read within 0.05 seconds" in refusal(UNBALANCED)


def test_the_child_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "dss.py").write_text("open('imported', 'w')")
    monkeypatch.chdir(tmp_path)
    assert len(edgeopf.load(variant(tmp_path, "Solve", "Show voltages")).buses) == 14
    assert {path.name for path in tmp_path.iterdir()} == {"dss.py", "variant.dss"}


def test_without_the_extra(monkeypatch):
    monkeypatch.setattr(opendss, "find_spec", lambda _: None)
    assert "pip install 'edgeopf[opendss]'" in refusal(UNBALANCED)


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: f"! Stra\u00dfe\n{text}\0\n\x1a".encode("cp1252"),
        lambda text: text.upper().replace(" ", "\t").replace("=", " = ").encode(),
        lambda text: f"/* New Circuit.other\nClear */\n{text}// the end".encode(),
        lambda text: text.replace("\n~", "\nMore").replace(" bus1=", ", bus1=").encode(),
        lambda text: text.replace("linecode=", "linec=").replace("bus2=", "").encode(),
    ],
)
def test_other_spellings_give_the_same_feeder(tmp_path, save):
    path = tmp_path / "Saved.DSS"
    path.write_bytes(save(UNBALANCED.read_text()))
    assert_same(edgeopf.load(path), edgeopf.load(UNBALANCED))


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_are_found_as_on_windows(tmp_path, encoding):
    folder = tmp_path / "My Feeder (2)"
    (folder / "Data").mkdir(parents=True)
    (folder / "Master.DSS").write_text(
        UNBALANCED.read_text()
        + "New LoadShape.day npts=2 useactual=yes mult=(file=data\\DAY.csv, col=1)\n"
        + "Load.marsh.yearly=day\n"
    )
    (folder / "Data/day.CSV").write_text("75,1\r\n70,2\r\n", encoding=encoding)
    (folder / "xy.csv").write_text("bus,x,y\nGRID,5,6\n", encoding=encoding)
    path = tmp_path / "run.dss"
    path.write_text('Compile "my feeder (2)\\master"\nBuscoords XY.CSV\nBuscoords lost.csv\n')
    feeder = edgeopf.load(path)
    marsh = next(demand for demand in feeder.demands if demand.name == "Load.marsh")
    assert marsh.power.real == pytest.approx(75e3)
    assert feeder.buses[0].position == (5, 6)
    assert "line 3: there is no file lost.csv" in feeder.notices[0]


@pytest.mark.usefixtures("quick")
def test_missing_voltage_bases_are_found(tmp_path):
    path = tmp_path / "bare.dss"
    path.write_text(UNBALANCED.read_text().split("Set VoltageBases")[0])
    feeder, stated = edgeopf.load(path), edgeopf.load(UNBALANCED)
    bases = [[bus.base_volts for bus in one.buses] for one in (feeder, stated)]
    assert bases[0] == pytest.approx(bases[1], rel=1e-3)
    assert "sets no VoltageBases" in feeder.notices[0]
    later = edgeopf.load(variant(tmp_path, "New Line.more bus1=crusher bus2=shed length=0.01"))
    assert later.buses[-1].base_volts == pytest.approx(480 / 3**0.5)
