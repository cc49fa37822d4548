"""A schedule replayed in OpenDSS, which moves its batteries' charge itself."""

import csv

from tests.support import opendss


def replay(path, profile, plan):
    """Return the largest gaps: of a voltage in p.u., of the source's MW, and of a battery's MWh."""
    engine = opendss.new_engine()
    circuit, gaps = opendss.settled(path, engine=engine), []
    stated = circuit.Solution.LoadMult
    panels = {unit.Name: (unit.Irradiance, unit.Pmpp) for unit in circuit.PVSystems}
    engine.Text.Command = "Set ControlMode=Off Tolerance=1e-9"
    rows = csv.DictReader(profile.read_text().splitlines())
    for row, period in zip(rows, plan.periods, strict=True):
        edits = [f"Set LoadMult={stated * float(row['load'])}"]
        for unit in period.generators:
            kind, _, name = unit.name.partition(".")
            if kind == "PVSystem":
                sun, share = (
                    panels[name][0] * float(row["solar"]),
                    1e5 * unit.pg_mw / panels[name][1],
                )
                edits.append(f"Edit {unit.name} irradiance={sun} %Pmpp={max(share, 0)}")
                edits.append(f"Edit {unit.name} kvar={1e3 * unit.qg_mvar}")
        for unit in period.storage:
            edits.append(f"Edit {unit.name} kW={1e3 * unit.p_mw} kvar={1e3 * unit.q_mvar}")
        engine.Text.Commands([*edits, "Solve"])
        assert circuit.Solution.Converged
        voltage = opendss.worst_gap(period, circuit)
        source = abs(opendss.source_mw(circuit) - period.source_mw)
        engine.Text.Commands([f"Set StepSize={3600 * period.hours}", "UpdateStorage"])
        energies = []
        for unit in period.storage:
            engine.Text.Command = f"? {unit.name}.kWhStored"
            energies.append(abs(float(engine.Text.Result) / 1e3 - unit.energy_mwh))
        gaps.append((voltage, source, max(energies)))
    return tuple(map(max, zip(*gaps, strict=True)))
