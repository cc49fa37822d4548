"""A plan for Ipopt: the model of ipopt_peer.py in each period, joined by batteries and ramps."""

from collections.abc import Sequence

import casadi
import numpy as np

from benchmarks.ipopt_peer import OPTIONS, Model, Peer, Rows, stacked
from edgeopf.view import Horizon, View


class PlanPeer(Peer):
    """A battery has the usual three unknowns in each period: charge, discharge and energy.

    Nothing forbids doing both at once, so at negative prices this cost is only a lower bound.
    """

    def __init__(self, periods: Sequence[Sequence[View]], horizon: Horizon) -> None:
        models, x, g, start = [Model(views) for views in periods], Rows(), Rows(), []
        for model in models:
            x.add(model.x, model.bounds["lbx"], model.bounds["ubx"])
            g.add(model.g, model.bounds["lbg"], model.bounds["ubg"])
            start.append(model.start)
        units = [unit for view in periods[0] for unit in view.generators]
        index = {unit.row: k for k, unit in enumerate(units)}

        def powers(row: int) -> casadi.SX:
            return casadi.vertcat(*(model.x[int(model.outputs[index[row]])] for model in models))

        hours, count = np.array(horizon.hours), len(models)
        for own in horizon.batteries:
            unit = units[index[own.row]]
            charge = x.new([0] * count, -unit.p_min - own.idle_loss)
            discharge = x.new([0] * count, unit.p_max + own.idle_loss)
            held = x.new([own.energy_min] * (count - 1) + [own.final_energy], own.energy_max)
            start.append(np.repeat([0, 0, own.energy], count))
            gain = (own.charge_efficiency * charge - discharge / own.discharge_efficiency) * hours
            g.add(discharge - charge - powers(own.row), own.idle_loss, own.idle_loss)
            g.add(held - casadi.vertcat(own.energy, held[:-1]) - gain, 0, 0)
        for ramp in horizon.ramps:
            g.add(casadi.diff(powers(ramp.row)), -ramp.down * hours[:-1], ramp.up * hours[:-1])
        cost = sum(model.cost * h for model, h in zip(models, horizon.hours, strict=True))
        variables, constraints, bounds = stacked(x, g)
        problem = {"x": variables, "g": constraints, "f": cost}
        super().__init__(problem, bounds | {"x0": np.concatenate(start)}, OPTIONS)
