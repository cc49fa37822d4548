"""Feed a node's decoders and agents with spoilt messages. test_fuzz.py runs it under sanitizers.

python -m tests.node.fuzz TARGET FIRST_SEED COUNT [FOLDER_OF_EXTENSIONS]
"""

import math
import random
import struct
import sys
from collections import Counter, deque
from functools import partial
from importlib import import_module
from importlib.util import spec_from_file_location
from pathlib import Path

ODD_NUMBERS = [0, -1, 1, 2, 3, 7, 0.5, 1e-300, 1e9, 2**31, 2**32, 2**53, 1e19, -1e19, 1e308]
ODD_NUMBERS += [math.inf, math.nan]
HOSTS = {1: "a", 2: "a", 3: "bad", 4: "b", 5: "c", 6: "c"}
FEEDBACK = range(5, 10)  # the kinds of record from PATH to VERDICT
PLANS = range(10, 13)
KEYS = {  # of inputs; those in one text go together
    "bus": ["load_mw", "load_mvar", "shunt_mvar", "v_min_pu", "v_max_pu", "vm_pu", "vm_pu"],
    "generator": ["p_max_mw", "rating_mva", "in_service", "p_mw q_mvar"],
    "line": ["closed", "rating_mva", "p_mw q_mvar"],
    "regulator": ["step", "tap"],
    "capacitor": ["step"],
}
MAX_MESSAGES = 3000  # of one solve, as a spoilt one may take all its iterations


def spoil(data, draw):
    """Change a message in one way, as a rule keeping its form so that it gets far."""
    data = bytearray(data)
    words = len(data) // 8
    at = 8 * draw.randrange(1, words) if words > 1 else len(data)
    match draw.randrange(9):
        case 0 if data:
            data[draw.randrange(len(data))] ^= 1 << draw.randrange(8)
        case 1 if len(data) > 1:
            data[1] = (data[1] + draw.choice([-2, -1, 1, 2, draw.randrange(256)])) % 256
        case 2:
            del data[draw.choice([at, draw.randrange(len(data) + 1)]) :]
        case 3:
            data += struct.pack("<d", draw.choice(ODD_NUMBERS)) * draw.choice([1, 4, 20, 500])
        case 4 if words > 1:
            (number,) = struct.unpack_from("<d", data, at)
            struct.pack_into("<d", data, at, number + draw.choice([-1, 1]))
        case 5:
            data = draw.randbytes(draw.randrange(100))
        case _:
            at = draw.choice([at, min(at, 8 * draw.randrange(1, 12))])  # counts come first
            data[at : at + 8] = struct.pack("<d", draw.choice(ODD_NUMBERS))
    return bytes(data)


def fuzz_decoders(draw, tally):
    from edgeopf._core import wire
    from edgeopf.node.equipment import Regulator
    from edgeopf.node.rounds.handshake import Handshake, LineState, settle
    from edgeopf.transport import frames
    from tests.support.village import LINES

    message = struct.pack("<BBHI4d", wire.VERSION, 9, 0, 3, 1, 2, 3, 4)
    record = frames.RECORD.pack(frames.AGENT, 1, len(message)) + message
    tapped = LineState(LINES[1]._replace(row=9), 0, 0.5, 1.05, True, regulator=Regulator(True, 1.0))
    offer = Handshake("newton", 0, 1.0, {row: LineState(line, 0) for row, line in LINES.items()})
    offer.lines[9] = tapped
    for decode, data in [
        (wire.check, message),
        (frames.decode, frames.encode(frames.DATA, 0, 1, 2, 3, 4, record)),
        (lambda stream: frames.take_records(bytearray(stream)), record * 3),
        (lambda data: settle(offer, Handshake.decode(data), "bad"), offer.encode()),
    ]:
        for _ in range(draw.randrange(1, 4)):
            data = spoil(data, draw)
        try:
            decode(data)
            tally["accepted"] += 1
        except wire.WireError as error:
            tally[error.reason] += 1


def fuzz_agents(draw, tally, method):
    """One bus turns bad at a random moment of a solve; or a warm start is nonsense."""
    from edgeopf._core import wire
    from edgeopf.codec import dumps, encode
    from edgeopf.view import Cost, Settings
    from tests.support import synthetic, village
    from tests.support.delivery import Alone

    views = village.views(draw.choice([(), (), (village.TIE,), (2, 4)]))
    if method == "paper":  # it has no reactive costs
        units = [tuple(g._replace(cost_q=Cost()) for g in view.generators) for view in views]
        views = [view._replace(generators=own) for view, own in zip(views, units, strict=True)]
    settings = Settings(method, draw.choice(["rect", "polar"]), max_iterations=60)
    methods = village.METHODS
    if method == "newton" and draw.random() < 0.3:
        views, methods = synthetic.by_phase(synthetic.feeder(11, loops=draw.randrange(2))), [method]
    starts = village.optimum(views, draw.choice(methods)) if draw.random() < 0.4 else {}
    for bus, answer in starts.items() if draw.random() < 0.5 else ():
        memory = [draw.choice([n] * 30 + ODD_NUMBERS[:-2]) for n in answer.memory]
        starts[bus] = answer._replace(memory=tuple(memory[: draw.choice([None, None, -1])]))
    agents = {view.id: Alone(view, settings, starts.get(view.id)) for view in views}
    queue = deque((bus, *sent) for bus, agent in agents.items() for sent in agent.start())
    first, rate = int(draw.expovariate(1 / 80)), draw.choice([0, 0, 0.05])
    for count in range(MAX_MESSAGES):
        if not queue:
            break
        sender, to, message = queue.popleft()
        if count == first or (count > first and draw.random() < rate):
            if draw.random() < 0.2:
                queue.insert(draw.randrange(len(queue) + 1), (sender, to, message))
            else:
                message = spoil(message, draw)
        try:
            queue.extend((to, *sent) for sent in agents[to].receive(sender, message))
        except wire.WireError as error:
            tally[error.reason] += 1
    for agent in agents.values():
        answer = agent.answer()
        assert 'inf"' not in (text := dumps(encode(answer))) and 'nan"' not in text
        tally[answer.status] += 1


def tamperer(draw, rate, kinds=None):
    """Spoils that share of the frames of the node "bad", within sound checksums."""
    from edgeopf.transport import frames

    def tamper(sender, to, frame):
        if sender != "bad" or draw.random() > rate:
            return frame
        header, data = frames.decode(frame)
        header, records = list(header[1:]), frames.take_records(bytearray(data))
        if kinds:
            records = [(k, r, spoil(p, draw) if k in kinds else p) for k, r, p in records]
            data = b"".join(frames.RECORD.pack(k, r, len(p)) + p for k, r, p in records)
        elif records and draw.random() < 0.8:
            at = draw.randrange(len(records))
            kind, row, payload = records[at]
            others = [
                (draw.randrange(PLANS.stop + 1), row, payload),
                (kind, draw.randrange(7), payload),
            ]
            records[at] = draw.choice([*others, *[(kind, row, spoil(payload, draw))] * 3])
            data = b"".join(frames.RECORD.pack(k, r, len(p)) + p for k, r, p in records)
        else:
            header[draw.randrange(6)] = draw.choice([0, 1, 2, 3, 4, 17, 255])
        return frames.encode(*header, data)

    return tamper


def fuzz_feedback(draw, tally):
    """The same in a closed loop, which must end within its band."""
    from edgeopf.node.telemetry import results
    from tests.support import village
    from tests.support.loop import Loop

    def report(own):
        results.payloads(nodes.configs[own.node], "", own.outcome, [])
        command(own)

    loop = Loop(village.grid(), impedances=(0.8, 1.4), loads=(0.3, 1.3), hosts=HOSTS)
    nodes, command = loop.nodes, loop.nodes.on_report
    loop.run(2)
    nodes.on_report, nodes.tamper = report, tamperer(draw, draw.choice([0.3, 1.0]), FEEDBACK)
    loop.run(6)
    tally.update(sum((engine.drops for engine in nodes.engines.values()), Counter()))
    nodes.tamper = lambda sender, to, frame: frame
    if draw.random() < 0.5:  # its stand-ins are made of what it has said
        loop.kill("bad")
        loop.run(3)
        nodes.start("bad")
        nodes.run(1)
    loop.run(8)
    assert loop.excess() < 0.005


def fuzz_estimates(draw, tally):
    """By phase, the numbers of the estimate's records are spoilt, and then their sender dies.

    The sensors read the optimum, so the nodes must come back to it.
    """
    from edgeopf.node.devices import Snapshot
    from edgeopf.node.telemetry import results
    from edgeopf.transport import frames
    from edgeopf.view import GROUND
    from tests.support import valley
    from tests.support.simulation import Simulation, configs

    def tamper(sender, to, frame):
        header, data = frames.decode(frame)
        spoilt = b""
        for kind, row, payload in frames.take_records(bytearray(data)):
            numbers = bytearray(payload)
            if sender == "bad" and kind in FEEDBACK and draw.random() < rate:
                at = 8 * draw.randrange(min(len(payload) // 8, draw.choice([30, 1000])))
                struct.pack_into("<d", numbers, at, draw.choice([*ODD_NUMBERS, 1e60, -1e60]))
                tally["spoilt"] += 1
            spoilt += frames.RECORD.pack(kind, row, len(payload)) + numbers
        return frames.encode(*header[1:], spoilt)

    def measure(views):
        voltages = {
            bus: {(k, GROUND): draw.gauss(own.vm, 1e-5) for k, own in enumerate(answer.conductors)}
            for bus, answer in expected.items()
            if answer.outputs
        }
        outputs = {row: complex(p, q) for own in expected.values() for row, p, q in own.outputs}
        return Snapshot(views, voltages, {}, (), outputs)

    bad, rate, expected = draw.choice(sorted(valley.HOSTS)), draw.random() / 2, valley.optimum()
    hosts = {bus: "bad" if name == bad else name for bus, name in valley.hosts().items()}
    with Simulation(configs(valley.grid(), hosts=hosts), draw.random()) as grid:
        grid.on_report = lambda r: results.payloads(grid.configs[r.node], "", r.outcome, [])
        grid.measure, honest = measure, grid.tamper
        grid.settle(2)
        grid.tamper = tamper
        grid.settle(3)
        grid.kill("bad")
        grid.settle(2)
        grid.tamper = honest
        grid.start("bad")
        outcomes = grid.settle(8)
    for bus, own in outcomes.items():
        assert own.usable and abs(own.answer.vm - expected[bus].vm) < 0.05
        tally[own.status] += 1


def fuzz_nodes(draw, tally, by_phase=False):
    """A node with a valid credential talks nonsense. Once it is restarted, all must recover."""
    from edgeopf.node.telemetry import results
    from tests.support import village
    from tests.support.simulation import Simulation, configs

    model, hosts, agrees = village.grid(), HOSTS, partial(village.agrees, method="newton")
    if by_phase:
        from tests.support import valley

        model, agrees = valley.grid(), valley.agrees
        hosts = {bus: name.replace("middle", "bad") for bus, name in valley.hosts().items()}
    tamper = tamperer(draw, draw.choice([0.01, 0.05, 0.3]))
    with Simulation(configs(model, hosts=hosts), draw.random()) as grid:
        grid.on_report = lambda r: results.payloads(grid.configs[r.node], "", r.outcome, [])
        grid.tamper = tamper
        grid.run(2.5)
        grid.kill("bad")
        grid.run(1.5)
        grid.tamper = lambda sender, to, frame: frame
        grid.start("bad")
        grid.run(3)
    expected = village.optimum(model.views)
    for bus, verdict in grid.latest().items():
        assert verdict.status == "optimal" and agrees(verdict.answer, expected[bus])
    for engine in grid.engines.values():
        tally.update(engine.drops)


def fuzz_plans(draw, tally):
    """A node spoils what it says of plans. Control goes on, and the plans come back after it."""
    from edgeopf.node.telemetry.plans import PlanTopic
    from tests.support import battery_day

    with battery_day.village_fleet(draw.random(), hosts=HOSTS, rate=1800) as grid:
        honest, grid.tamper = grid.tamper, tamperer(draw, draw.choice([0.02, 0.2, 1]), PLANS)
        grid.run(7)
        grid.tamper = honest
        grid.start("bad")
        battery_day.set_clock(grid, 0)
        grid.run(6)
    for _, name, outcome in grid.plans:
        PlanTopic().payload(grid.configs[name], "", outcome)
        tally[outcome.status] += 1
    assert {own.node: own.outcome.status for own in grid.plans} == dict.fromkeys(
        grid.configs, "optimal"
    )
    assert {own.status for own in grid.latest().values()} == {"optimal"}


def fuzz_inputs(draw, tally):
    """Inputs by phase are refused with a reason, or else a round with them ends in a result."""
    from edgeopf.errors import InputError
    from edgeopf.node.telemetry import results
    from tests.support import valley
    from tests.support.simulation import Simulation, configs

    def number():
        return draw.choice([draw.choice([*ODD_NUMBERS, None, True, "1", []]), draw.random(), 1.0])

    names = draw.sample(["1", "2", "3", "1.2", "2.1", "1.0", "0", "4", "1.", "1.2.3", ""], 2)
    with Simulation(configs(valley.grid(), hosts=valley.hosts()), draw.random()) as grid:
        grid.on_report = lambda r: results.payloads(grid.configs[r.node], "", r.outcome, [])
        grid.settle(1)
        for _ in range(60):
            name = draw.choice(sorted(grid.engines))
            kind, label = draw.choice(sorted(grid.engines[name].inputs.elements))
            value = {key: number() for key in names[: draw.randrange(3)]} or number()
            try:
                grid.give(
                    name, kind, label, **dict.fromkeys(draw.choice(KEYS[kind]).split(), value)
                )
                tally["accepted"] += 1
            except InputError:
                tally["refused"] += 1
        tally.update(verdict.status for verdict in grid.settle(2).values())


class ExtensionFinder:
    """Loads each compiled module from a folder that holds it as FULL.NAME.so."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def find_spec(self, name, path, target=None):
        file = self.folder / f"{name}.so"
        return spec_from_file_location(name, file) if file.exists() else None


def main(target, first, count, extensions=None):
    if extensions:
        sys.meta_path.insert(0, ExtensionFinder(extensions))
        assert import_module("edgeopf._core.agent").__file__.startswith(extensions)
    targets = {"decoders": fuzz_decoders, "nodes": fuzz_nodes, "feedback": fuzz_feedback}
    targets |= {"phases": partial(fuzz_nodes, by_phase=True), "inputs": fuzz_inputs}
    targets |= {"estimates": fuzz_estimates, "plans": fuzz_plans}
    fuzz = targets.get(target, lambda draw, tally: fuzz_agents(draw, tally, target))
    tally = Counter()
    for seed in range(int(first), int(first) + int(count)):
        print(f"\rseed {seed}", end=" ", flush=True)
        fuzz(random.Random(seed), tally)
    print(dict(tally))


if __name__ == "__main__":
    main(*sys.argv[1:])
