"""edgeopf's voltages beside OpenDSS's: `python -m benchmarks.opendss_match [--seeds N] [FILE ...]`.

It takes the given files, distopf's feeders and seeded random circuits, with a band that never
binds. Where there are inverters, OpenDSS gets their set-points from `--out FILE.dss`. Each random
circuit is also solved with much solar power, within the default band.
"""

import argparse
import math
import re
import shutil
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

from dss import DSSException

import edgeopf
from tests.support.circuits import RandomCircuit
from tests.support.opendss import WIDE, public, settled, worst_gap

TARGET = 1e-6  # p.u.


def public_feeders(scratch: Path) -> list[Path]:
    """Copies, because OpenDSS writes their reports beside them."""
    folder = shutil.copytree(public(""), scratch / "distopf")
    scripts = (path for path in folder.rglob("*") if path.suffix.lower() == ".dss")
    return sorted(p for p in scripts if re.search(rb"(?im)^\s*new\s+\S*circuit\.", p.read_bytes()))


def compare(path: Path, title: str, scratch: Path, **options: float) -> bool | None:
    """Whether the two agree; None if OpenDSS itself cannot solve the file."""
    try:
        feeder = edgeopf.load(path)
        result = edgeopf.solve(feeder, **options)
    except edgeopf.InputError as error:
        print(f"{title:60} refused: {error.problems[0][-150:]}", flush=True)
        try:
            settled(path)
        except (DSSException, AssertionError):
            print(f"{'':60} OpenDSS fails on it too")
            return None
        return False
    edgeopf.write_result(result, feeder, scratch / "edits.dss")
    try:
        gap = worst_gap(result, settled(path, scratch / "edits.dss"))
    except AssertionError:  # OpenDSS does not converge on the set-points
        gap = math.inf
    except DSSException as error:
        print(f"{title:60} {result.status}; OpenDSS fails: {' '.join(str(error).split())[:80]}")
        return None
    met = gap <= TARGET and result.status in ("optimal", *("infeasible",) * (not options))
    print(
        f"{title:60} {len(feeder.nodes):6} {result.status:>13} {result.iterations:4} {gap:9.1e}"
        f"{'' if met else '  MISSED'}",
        flush=True,
    )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--no-public", action="store_true", help="leave out distopf's feeders")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{'feeder':60}  nodes        status iter.  gap p.u.")
    met, files = [], [path.resolve() for path in args.files]
    with tempfile.TemporaryDirectory() as name, chdir(name):
        scratch = Path(name)
        for path in files + ([] if args.no_public else public_feeders(scratch)):
            met.append(compare(path, "/".join(path.parts[-2:])[-60:], scratch, **WIDE))
        for seed in range(args.seeds):
            for solar, options in ((False, WIDE), (True, {})):
                path = RandomCircuit(seed, solar=solar).write(scratch / "random.dss")
                met.append(compare(path, f"seed {seed}{' with solar' * solar}", scratch, **options))
    met = [one for one in met if one is not None]
    print(f"{sum(met)} of {len(met)} within {TARGET:g} p.u.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
