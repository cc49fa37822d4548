"""MATPOWER's `.m` and `.mat` files, and PYPOWER's dictionaries."""

import codecs
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from pypower.api import case9, case30pwl, savecase

from edgeopf.errors import InputError
from edgeopf.formats import load, matfile, matpower
from edgeopf.grid import build
from edgeopf.grid.columns import Branch, Bus, Gen
from tests.support import cases, four_bus

# What MATPOWER 8.1 reads: baseMVA, and the sums of PD, QD, BR_R and BR_X.
TOTALS = {
    "case10ba": (10, 12.368, 4.186, 0.315015122873, 0.231640831758),
    "case15nbr": (100, 1.2264, 1.2511785, 13.2975, 9.5556),
    "case16am": (10, 28.7, 5.9, 0.109486409659, 0.1359969958),
    "case33bw": (10, 3.715, 2.3, 1.72068611816, 1.54635515325),
    "case34sa": (1, 2.8735, 4.6365, 0.0480119834711, 0.00966446280992),
    "case69": (10, 3.8021, 2.6947, 1.47416075809, 0.68757190739),
    "case118zh": (10, 22.70972, 17.041068, 3.12999173554, 1.99284628099),
    "case141": (10, 11.944625, 7.4026137181, 0.492093614892, 0.331754349975),
    "case533mt_hi": (16.6666666667, 14.873542325, 0.148736106, 63.848041762, 21.287137468),
    "case_RTS_GMLC": (100, 8550, 1740, 1.554, 8.836),
}


@pytest.mark.parametrize("name", TOTALS)
def test_cases_that_compute_have_matpowers_totals(name):
    case = load(cases.matpower(name))
    loads, impedances = case.bus[:, [Bus.PD, Bus.QD]], case.branch[:, [Branch.BR_R, Branch.BR_X]]
    found = (case.base_mva, *loads.sum(axis=0), *impedances.sum(axis=0))
    assert found == pytest.approx(TOTALS[name], rel=1e-8)


def test_public_cases_are_valid():
    """The larger ones are left to benchmarks.reading."""
    paths = [*cases.MATPOWER.glob("case*.m"), *cases.PGLIB.rglob("*.m")]
    small = [path for path in paths if path.stat().st_size < 250_000]
    assert len(paths) == 78 + 198 and len(small) > 100
    for path in small:
        case = load(path)
        assert len(build(case).views) == np.count_nonzero(case.bus[:, Bus.BUS_TYPE] != 4), path


def test_an_if_block_takes_effect(tmp_path):
    text = cases.matpower("case8387pegase").read_text()
    (tmp_path / "fixed.m").write_text(text.replace("fixed = 0;", "fixed = 1;"))
    free, fixed = load(cases.matpower("case8387pegase")).gen, load(tmp_path / "fixed.m").gen
    unlimited = np.isinf(free[:, [Gen.QMIN, Gen.QMAX, Gen.PMIN, Gen.PMAX]]).all(axis=1)
    assert unlimited.sum() == 615
    assert (fixed[unlimited, Gen.PMAX] == free[unlimited, Gen.PG]).all()
    assert (fixed[~unlimited] == free[~unlimited]).all()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(b"", "utf-8-sig"), (b"", "utf-16"), (codecs.BOM_UTF16_BE, "utf-16-be"), (b"", "cp1252")],
)
def test_encodings_and_line_ends_change_nothing(tmp_path, mark, encoding, line_end):
    plain = build(four_bus.case(tmp_path))
    path = tmp_path / "four_bus.m"
    path.write_bytes(mark + four_bus.TEXT.replace("\n", line_end).encode(encoding))
    assert build(load(path)) == plain
    assert list(plain.bus_names.values()) == ["Süd", "<b>x</b>", "=1+1", "it's 5%; [ok]"]


def test_version_1_keeps_results_where_version_2_has_angle_limits(tmp_path):
    expected = build(four_bus.case(tmp_path)).views
    text = four_bus.TEXT.replace("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = ")
    path = tmp_path / "old.m"
    path.write_text(text.replace("mpc.", "").replace("-360 360", "9 1 -9 -1"), encoding="utf-8")
    assert build(load(path)).views == expected


def test_all_missing_and_misshapen_fields_are_named(tmp_path):
    path = tmp_path / "t.m"
    path.write_text("mpc.version = '3';\nmpc.bus = [1 3 0];\nmpc.gen = 'none';\nmpc.baseMVA = 1:2;")
    with pytest.raises(InputError) as caught:
        load(path)
    assert [problem.removeprefix(str(path)) for problem in caught.value.problems] == [
        ": baseMVA must be one number",
        ", line 2: bus has 3 columns, but needs at least 13",
        ": gen must hold real numbers alone, in at most two dimensions",
        ": branch is missing",
        ": the case has version '3'; 1 and 2 are known",
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("t.m", b"", "not a MATPOWER case"),
        ("t.m", bytes(range(256)), "not a text file"),
        ("t.m", b"%" * 2001, "larger than the limit"),
        ("t.m", b"mpc.gen = ones(500001, 10);", "gen has more than the limit of 500,000 rows"),
        ("t.py", b"raise SystemExit", "would run it"),
        ("t.P", b"", "pickle"),
        ("t.raw", b"0, 100.0", "this format is not read"),
        ("t.mat", b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "save -v7"),
        ("t.json", b'{"format": 1}', "not a pandapower network"),
        ("t.json", b"{\n,", "line 2, column 1: not JSON"),
        ("t.json", b"[" * 2000, "nested too deeply|not JSON"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_other_files_are_refused(tmp_path, monkeypatch, name, content, cause):
    monkeypatch.setattr(matpower, "MAX_FILE_BYTES", 2000)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*({cause})"):
        load(tmp_path / name)


def test_a_pypower_dictionary_is_copied_and_keeps_its_meaning():
    source = case30pwl()
    case = load(source)
    source["bus"][:] = 0
    assert build(case).views == build(load(cases.matpower("case30pwl"))).views


def test_a_dictionary_may_hold_lists_and_integers():
    listed = {key: np.asarray(value).tolist() for key, value in case9().items()}
    assert build(load(listed)).views == build(load(case9())).views
    listed["bus"][2].pop()
    with pytest.raises(InputError, match="bus has rows of different lengths"):
        load(listed)


def fields_of(case):
    fields = {key: getattr(case, key) for key in ("bus", "gen", "branch", "gencost")}
    names = np.array(case.bus_names, dtype=object)[:, None]
    return fields | {"version": "2", "baseMVA": np.uint8(case.base_mva), "bus_name": names}


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("struct_name", ["mpc", "results", None])
def test_mat_files(tmp_path, struct_name, compressed):
    case = four_bus.case(tmp_path, "mpc.gen(2, :) = []; mpc.gencost(2, :) = [];")
    fields = fields_of(case) | {"gen": case.gen[0]}
    path = tmp_path / "four_bus.mat"
    scipy.io.savemat(
        path, {struct_name: fields} if struct_name else fields, do_compression=compressed
    )
    assert build(load(path)) == build(case)


def test_a_mat_file_that_matlab_wrote():
    path = cases.MATPOWER.parent / "lib" / "t" / "soln9_opf.mat"
    ours = matfile._Reader("<").variables(memoryview(path.read_bytes())[128:])
    theirs = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    np.testing.assert_equal(ours, theirs)


def test_a_mat_file_that_pypower_wrote(tmp_path):
    savecase(str(tmp_path / "nine.mat"), case9())
    assert build(load(tmp_path / "nine.mat")).views == build(load(case9())).views


def test_sparse_user_constraints_in_a_mat_file_are_refused(tmp_path):
    fields = fields_of(four_bus.case(tmp_path)) | {"A": scipy.sparse.eye(3).tocsc()}
    scipy.io.savemat(tmp_path / "t.mat", {"mpc": fields})
    with pytest.raises(InputError, match=r"mpc\.A \(user-defined constraints\)"):
        build(load(tmp_path / "t.mat"))


def test_a_mat_file_may_not_unpack_without_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(matfile, "MAX_UNPACKED_BYTES", 1000)
    packed = zlib.compress(bytes(100_000))
    header = bytes(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed))
    (tmp_path / "t.mat").write_bytes(header + packed)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        load(tmp_path / "t.mat")
