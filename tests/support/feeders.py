"""Small feeders as MATPOWER files, for tests that start a process for each bus."""


def write_feeder(path, buses=4, load_mw=0.3, tie=False, meshed=False):
    """Write a chain with a source at bus 1 and a cheap generator at bus 3.

    `tie` adds an open line from its end to its head, and `meshed` a closed one.
    """
    loads = [(i, 0 if i == 1 else load_mw if i == 2 else 0.2) for i in range(1, buses + 1)]
    bus_rows = [f"{i} {3 if i == 1 else 1} {p} {p / 4} 0 0 1 1 0 12 1 1.05 0.95" for i, p in loads]
    lines = [(i, i + 1, 1) for i in range(1, buses)] + [(buses, 1, int(meshed))] * (tie or meshed)
    branch_rows = [f"{a} {b} 0.02 0.03 0 0 0 0 0 0 {closed} -360 360" for a, b, closed in lines]
    matrices = {
        "bus": bus_rows,
        "gen": ["1 0 0 5 -5 1 10 1 10 0", "3 0 0 0.2 -0.2 1 10 1 0.6 0"],
        "branch": branch_rows,
        "gencost": ["2 0 0 3 1 40 0", "2 0 0 3 30 20 0"],
    }
    tables = (f"mpc.{key} = [\n" + ";\n".join(rows) + "\n];\n" for key, rows in matrices.items())
    path.write_text("mpc.version = '2';\nmpc.baseMVA = 10;\n" + "".join(tables))
    return path
