"""A program written against release 0.1.0. The flags of `node`, `monitor`, `bench` and
`edgeopf-hil run` are used in test_stored_files.py."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import edgeopf

COST = pytest.approx(-17.17844, rel=1e-3)
CASE_FIELDS = """name base_mva bus gen branch gencost bus_names other_fields branch_shunts
    rates_current ties_power_factor source line_numbers elements notices""".split()  # noqa: SIM905
NAMES = """Case EdgeOpfError InputError Result TransportError load solve to_pandapower
    write_result""".split()  # noqa: SIM905


def test_the_names():
    assert set(NAMES) <= set(edgeopf.__all__)
    assert all(callable(getattr(edgeopf, name)) for name in NAMES)
    assert isinstance(edgeopf.__version__, str)


def test_a_case(stored):
    case = edgeopf.load(source="case.m")
    values = [getattr(case, name) for name in CASE_FIELDS]
    by_keyword = edgeopf.Case(**dict(zip(CASE_FIELDS, values, strict=True)))
    as_dict = {"baseMVA": 1, "bus": case.bus, "gen": case.gen, "branch": case.branch}
    as_dict["gencost"] = case.gencost
    for source in (edgeopf.Case(*values), by_keyword, as_dict, Path("case.m")):
        assert edgeopf.solve(edgeopf.load(source)).objective == COST
    assert case.bus_names[1] == "Mühle"
    assert case.element(matrix="gen", index=1) == "generator 2"
    assert case.locate(matrix="bus", index=0) == "case.m, line 6: bus 1"
    assert case.bus_rows(labels=np.array([4.0, 9.0])).tolist() == [3, -1]
    case.gen[1, 7] = 0  # GEN_STATUS
    assert [int(mask.sum()) for mask in case.in_service()] == [4, 1, 3]
    assert edgeopf.solve(case).out_of_service.generators == (2,)


def test_solve(open_broker):
    cold = edgeopf.solve(case="case.m", method="newton", transport="local", max_iterations=100)
    assert edgeopf.solve("case.m", start=cold).iterations < cold.iterations
    remote = edgeopf.solve("case.m", "admm", transport="mqtt", broker=open_broker)
    assert (remote.transport, remote.status, remote.objective) == ("mqtt", "optimal", COST)
    paper = edgeopf.solve("case.m", "paper", form="polar", penalty=300, max_iterations=2)
    assert (paper.form, paper.status) == ("polar", "not_converged")


def assert_attributes(record, document):
    """Each key of the JSON is an attribute with the same value."""
    if isinstance(document, dict):
        for key, value in document.items():
            assert_attributes(getattr(record, key), value)
    elif isinstance(document, list):
        for pair in zip(record, document, strict=True):
            assert_attributes(*pair)
    else:
        assert record == document


def test_a_result(stored):
    for name in ("newton.json", "admm.json", "paper.json"):
        document = json.loads(Path(name).read_text(encoding="utf-8"))
        result = edgeopf.Result.read(path=name)
        assert_attributes(result, document | {"format": result.format})
    assert edgeopf.Result(**{key: getattr(result, key) for key in document}) == result
    assert dataclasses.replace(result, name="x").name == "x"
    assert json.loads(result.to_json()) == result.to_dict()
    for name in ("out.json", "out.csv", "out.m"):
        assert edgeopf.write_result(result=result, case="case.m", path=name) == []
    assert edgeopf.Result.read("out.json") == result
    assert len(edgeopf.load("out.m").bus) == 4
    assert len(list(stored.glob("out*.csv"))) >= 3


def test_pandapower():
    import pandapower as pp

    net = pp.create_empty_network()
    near, far = (pp.create_bus(net, 20, min_vm_pu=0.95, max_vm_pu=1.05) for _ in range(2))
    pp.create_line_from_parameters(net, near, far, 1, 0.2, 0.1, 0, 1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, near), "ext_grid", 10)
    pp.create_load(net, far, 1)
    edgeopf.to_pandapower(result=edgeopf.solve(net), net=net)
    assert (net.OPF_converged, net.res_cost) == (True, pytest.approx(10, rel=1e-3))


def test_the_errors(stored, port):
    with pytest.raises(edgeopf.InputError) as bad_input:
        edgeopf.solve("case.m", "simplex", max_iterations=0)
    with pytest.raises(edgeopf.TransportError) as no_broker:
        edgeopf.solve("case.m", broker=f"mqtt://127.0.0.1:{port}")
    errors = bad_input.value, no_broker.value
    assert [own.exit_status for own in errors if isinstance(own, edgeopf.EdgeOpfError)] == [2, 3]
    assert isinstance(bad_input.value, ValueError)
    assert len(bad_input.value.problems) == 2
    assert edgeopf.InputError("a", "b").problems == ("a", "b")


def test_version_and_help(shell):
    for program in ("edgeopf", "edgeopf-hil"):
        assert shell(f"{program} --version") == f"edgeopf {edgeopf.__version__}\n"
        assert "usage" in shell(f"{program} --help")


def test_the_flags_of_solve_and_convert(shell, port):
    shell("edgeopf convert case.m plain.m")
    flags = "--method admm --transport local --start newton.json --out out.json --report out.html"
    assert json.loads(shell(f"edgeopf solve plain.m {flags} --json"))["objective"] == COST
    assert edgeopf.Result.read("out.json").method == "admm"
    assert "<svg" in Path("out.html").read_text(encoding="utf-8")
    flags = "--method paper --form polar --penalty 300 --max-iterations 2"
    assert "paper polar" in shell(f"edgeopf solve case.m {flags}", status=1)
    flags = f"--transport mqtt --broker mqtt://127.0.0.1:{port}"
    assert str(port) in shell(f"edgeopf solve case.m {flags}", status=3)


def test_the_flags_of_demo(shell, port):
    """A whole demo takes 60 processes, so each flag shows its effect by a refusal."""
    assert "nowhere" in shell("edgeopf demo --report nowhere/demo.html", status=2)
    assert str(port) in shell(f"edgeopf demo --broker mqtt://127.0.0.1:{port}", status=3)


def test_the_flags_of_provision(shell):
    flags = "--insecure --method admm --period 7 --timeout 4 --prefix lab/a --broker-dir /srv/mq"
    for areas, nodes in (("3", 3), ("areas.csv", 2), ("buses", 4)):
        out = shell(
            f"edgeopf provision case.m new --broker mqtt://localhost {flags} --areas {areas}"
        )
        assert f"on {nodes} nodes, admm every 7 s" in out
    config = Path("new/nodes/bus-1.toml").read_text(encoding="utf-8")
    assert '"lab/a"' in config
    assert "timeout_seconds = 4" in config
    assert "/srv/mq" in Path("new/broker/mosquitto.conf").read_text()
