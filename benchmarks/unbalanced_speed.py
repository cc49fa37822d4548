"""`newton` by phase beside Ipopt and distopf: `python -m benchmarks.unbalanced_speed [FILE ...]`.

Without files it takes five of distopf's feeders, at a light load and with seeded solar plants.
Ipopt solves the agents' own views, and its time is its solve alone. distopf minimises curtailment
on its linear model. Both its set-points and edgeopf's are replayed in OpenDSS: "error" is the
largest distance from the voltage that the tool predicted, and "excess" the largest beyond the band.
following.py describes the repeated solves.
"""

import argparse
import random
import re
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import chdir
from dataclasses import replace
from math import nan
from operator import itemgetter
from pathlib import Path

import distopf

import edgeopf
from benchmarks import following
from benchmarks.ipopt_phases import ROBUST, IpoptPhases
from benchmarks.ratios import summarise, timed_solve
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from tests.support.opendss import WIDE, public, settled, voltages, worst_gap

TARGETS = {
    "Ipopt against solve_seconds": 6,
    "Ipopt against the whole call": None,
    "The warm-started Ipopt against update and solve": None,
}
SAME_COST = 2e-4  # of the available solar power
MAX_PLANTS = 300
REPEATED_BUSES = 2000  # beyond these, trying the tunings of a warm Ipopt takes many minutes
DISTOPF_BUSES = 1000  # beyond these, building its model takes many minutes
FEEDERS = {
    "ieee13": "ieee13_dss/IEEE13Nodeckt.dss",
    "ieee34": "34Bus/ieee34Mod1.dss",
    "ieee123": "ieee123_dss/IEEE123Master.dss",
    "smartds": "smartds_small/opendss/Master.dss",
    "ieee9500": "ieee9500_dss/Master-unbal-initial-config.dss",
}


def with_solar(name: str, scratch: Path) -> tuple[Path, dict[str, float]]:
    """Write a feeder's variant, and return it with a band that it meets without the plants."""
    top, _, master = FEEDERS[name].partition("/")
    folder, path = shutil.copytree(public(top), scratch / name), scratch / f"{name}.dss"
    script = folder / master  # OpenDSS would write its exports into the user's folder
    script.write_bytes(re.sub(rb"(?im)^export .*", b"", script.read_bytes()))
    lines = [f'Redirect "{script}"', "Set LoadMult=0.4"]
    lines += [f"BatchEdit {kind}..* vminpu=0.7 vmaxpu=1.3" for kind in ("Load", "PVSystem")]
    path.write_text("\n".join(lines))
    feeder = edgeopf.load(path)
    buses = [bus for bus in edgeopf.solve(feeder, **WIDE).buses if bus.bands]
    levels = [band.vm for bus in buses for band in bus.bands]
    band = {"vmin": min(0.95, min(levels) - 0.005), "vmax": max(1.05, max(levels) + 0.005)}
    draw = random.Random(1)
    sites = draw.sample(buses, min(len(buses) // 2, MAX_PLANTS))
    load_kw = sum(demand.power.real * len(demand.legs) for demand in feeder.demands) / 1e3
    lines += [*feeder.held, "Set ControlMode=Off"]
    for bus in sites:
        kw, node = draw.uniform(1, 4) * abs(load_kw) / len(sites), draw.choice(bus.bands).nodes[0]
        lines.append(
            f"New PVSystem.new{bus.id} phases=1 bus1={bus.name}.{node} kV={bus.base_kv} Pmpp={kw} "
            f"kVA={1.1 * kw} kvarMax={0.4 * kw} kvarMaxAbs={0.4 * kw} vminpu=0.7 vmaxpu=1.3"
        )
    path.write_text("\n".join(lines))
    return path, band


def replayed(result: edgeopf.Result, feeder: edgeopf.Feeder, scratch: Path) -> tuple:
    """OpenDSS's circuit at the result's set-points, and its excess beyond the band."""
    edgeopf.write_result(result, feeder, scratch / "edits.dss")
    circuit = settled(feeder.source, scratch / "edits.dss")
    volts, excess = voltages(circuit), 0.0
    for bus in result.buses:
        for band in bus.bands:
            ends = [volts[bus.name, node] / (1e3 * bus.base_kv) for node in band.nodes]
            level = abs(ends[0] - ends[1]) / 3**0.5 if len(ends) == 2 else abs(ends[0])
            excess = max(excess, level - band.vmax, band.vmin - level)
    return circuit, excess


def by_distopf(ours: edgeopf.Result, feeder: edgeopf.Feeder, scratch: Path) -> str:
    """distopf gets the same band, and what its reader misses: LoadMult and inverters' limits."""
    case = distopf.create_case(feeder.source)
    bands = {bus.name: bus.bands[0] for bus in ours.buses if bus.bands}
    for column, side, free in (("v_min", "vmin", 0.5), ("v_max", "vmax", 1.5)):
        limits = [getattr(bands.get(name), side, free) for name in case.bus_data["name"]]
        case.bus_data[column] = limits
    rows = dict(zip(case.bus_data["name"], case.bus_data["id"], strict=True))
    units, base = case.gen_data.set_index("id", drop=False), case.bus_data["s_base"].iloc[0]
    loads = [column for column in case.bus_data if column.startswith(("pl_", "ql_"))]
    read = case.bus_data[[column for column in loads if column[0] == "p"]].sum().sum() * base
    true = sum(d.power.real * len(d.legs) for d in feeder.demands if not d.generates)
    case.bus_data[loads] *= true / read
    columns = {"p_{}": "p_max", "s_{}_max": "s_max", "q_{}_min": "q_min", "q_{}_max": "q_max"}
    units[[column.format(phase) for column in columns for phase in "abc"]] = 0.0
    places = {}
    for unit in feeder.inverters:
        nodes = [feeder.nodes[leg[0]] for leg in unit.legs]
        places[unit.name] = [(rows[feeder.buses[bus].name], "abc"[n - 1]) for bus, n in nodes]
        for row, phase in places[unit.name]:
            for column, limit in columns.items():
                units.loc[row, column.format(phase)] += getattr(unit, limit) / len(nodes) / base
    case.gen_data = units.set_index(case.gen_data.index)
    began = time.perf_counter()
    found = case.run_opf("curtail_min", control_variable="PQ", wrapper="matrix")
    seconds = time.perf_counter() - began
    if not found.converged:
        return "found no solution"
    p, q, vm = (t.set_index("id") for t in (found.p_gens, found.q_gens, found.voltages))

    def total(table: object, unit: object) -> float:
        """A unit's MW or MVAr: on each phase, its share by rating of what is made there."""
        own = unit.s_max / len(unit.legs) / 1e6
        shares = (table.at[r, x] / units.at[r, f"s_{x}_max"] for r, x in places[unit.name])
        return float(own * sum(shares))

    outputs = {unit.name: (total(p, unit), total(q, unit)) for unit in feeder.inverters}
    generators = tuple(
        replace(out, pg_mw=outputs[out.name][0], qg_mvar=outputs[out.name][1])
        if out.name in outputs
        else out
        for out in ours.generators
    )
    circuit, excess = replayed(replace(ours, generators=generators), feeder, scratch)
    volts = voltages(circuit)
    error = max(
        abs(
            abs(volts[bus.name, node]) / (1e3 * bus.base_kv)
            - vm.at[rows[bus.name], "abc"[node - 1]]
        )
        for bus in ours.buses
        for node in {band.nodes[0] for band in bus.bands}
    )
    return f"{seconds * 1e3:9.0f} {error:8.1e} {excess:8.1e}"


def by_ipopt(
    ours: edgeopf.Result, peer: IpoptPhases, available: float, rounds: int
) -> tuple[float, float, int, dict]:
    """The gap in cost, the seconds, iterations and options of its fastest tuning that agrees."""

    def run(tuning: dict, **limit: float) -> tuple[float, float, int, dict]:
        solver = peer.tuned(**tuning, **limit)
        runs = (peer.solve(solver) for _ in range(rounds))
        cost, seconds, iterations = min(runs, key=itemgetter(1))
        gap = nan if cost is None else (ours.objective - cost) / available
        return gap, seconds, iterations, tuning

    robust = run(ROBUST)
    runs = robust, run({}, max_wall_time=2 * robust[1])
    return min(runs, key=lambda found: (not abs(found[0]) < SAME_COST, found[1]))


def compare(path: Path, band: dict[str, float], scratch: Path, rounds: int) -> list[float | None]:
    """Print one row, and return the ratios of TARGETS. Ipopt has one only where the costs agree."""
    feeder = edgeopf.load(path)
    ours, (agents, whole, _) = timed_solve(feeder, rounds, **band)
    available = sum(unit.available_mw or 0 for unit in ours.generators)
    peer = IpoptPhases(build_feeder(feeder, FeederOptions(**band)).views)
    gap, seconds, iterations, tuning = by_ipopt(ours, peer, available, rounds)
    repeated, by_warm_ipopt = "not run".ljust(len(following.HEADING)), None
    if len(ours.buses) <= REPEATED_BUSES:
        solver = edgeopf.Solver(feeder, **band)
        runs = following.follow(solver, peer, SAME_COST * available, rounds, **tuning)
        repeated, by_warm_ipopt = following.row(*runs)
    circuit, excess = replayed(ours, feeder, scratch)
    error = worst_gap(ours, circuit)
    try:
        linear = (
            by_distopf(ours, feeder, scratch) if len(ours.buses) <= DISTOPF_BUSES else "not run"
        )
    except Exception as failure:
        linear = f"fails: {type(failure).__name__} {str(failure)[:40]}"
    print(
        f"{feeder.name:15} {len(feeder.nodes):5} {ours.iterations:5} "
        f"{agents * 1e3:9.1f} {whole * 1e3:8.1f} {error:8.1e} {excess:8.1e} | {iterations:5} "
        f"{seconds * 1e3:9.1f} {gap:+8.0e} {seconds / agents:6.1f} {seconds / whole:7.1f} | "
        f"{repeated} | {linear}",
        flush=True,
    )
    agrees = abs(gap) < SAME_COST
    return [*(seconds / own if agrees else None for own in (agents, whole)), by_warm_ipopt]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help="or some of " + ", ".join(FEEDERS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    chosen = [x if x in FEEDERS else Path(x).resolve() for x in args.files]
    warnings.simplefilter("ignore")
    print(f"{'':22}{'newton':43}| {'Ipopt':40}| {'repeated solves':43}| distopf")
    print(
        f"{'feeder':15} nodes iter. agents ms whole ms    error   excess | iter.        ms "
        f"cost gap  ratio (whole) | {following.HEADING} |        ms    error   excess"
    )
    with tempfile.TemporaryDirectory() as name, chdir(name):
        scratch = Path(name)
        cases = (with_solar(x, scratch) if x in FEEDERS else (x, {}) for x in chosen or FEEDERS)
        rows = [compare(path, band, scratch, args.rounds) for path, band in cases]
    return 0 if summarise(TARGETS, rows) else 1


if __name__ == "__main__":
    sys.exit(main())
