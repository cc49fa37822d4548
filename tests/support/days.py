"""Made-up batteries and days, for plans."""

from dataclasses import replace

import numpy as np

from edgeopf.grid.columns import Branch, Bus
from tests.support import der


def with_storage(name, count, seed=0, meshed=False):
    """One of MATPOWER's feeders on a sunny day, whose batteries together match its peak load."""
    case, rng = der.with_inverters(name, sunny=True, seed=seed), np.random.default_rng(seed)
    if meshed:
        case.branch[:, Branch.BR_STATUS] = 1
    power = 2 * case.bus[:, Bus.PD].sum() / count * rng.uniform(0.7, 1.3, count)
    energy = power * rng.uniform(2, 4, count)
    buses = rng.choice(case.bus[1:, Bus.BUS_I], count, replace=False)
    into, out_of = rng.uniform(0.9, 0.96, (2, count))
    zero, reactive = np.zeros(count), power / 2
    columns = [buses, zero, zero, 0.3 * energy, energy, power, power, into, out_of, 1.05 * power]
    storage = np.column_stack([*columns, -reactive, reactive, zero, zero, zero, zero, zero + 1])
    title = f"{name}{' meshed' * meshed}"
    return replace(case, name=title, other_fields={"storage": storage})


def write_day(path, periods=24, seed=0, noon_price=20.0, peak_load=1.6, days=1):
    """Load with an evening peak, sun with clouds, and a price that dips at noon."""
    rng, hour = np.random.default_rng(seed), np.arange(periods) * 24 * days / periods

    def bump(centre, width):
        return np.exp(-(((hour % 24 - centre) / width) ** 2))

    def noise(size):
        return rng.uniform(1 - size, 1, periods)

    load = peak_load * (0.5 + 0.2 * bump(8, 2) + 0.5 * bump(19, 2.5)) * noise(0.08)
    solar = np.sin(np.pi * (hour % 24 - 6) / 12).clip(min=0) ** 1.3 * noise(0.2)
    price = (45 + 20 * bump(8, 1.5) + 60 * bump(19, 2)) * noise(0.1)
    price += (noon_price - 45) * bump(13, 2.5)
    rows = [
        f"{minutes // 60:02}:{minutes % 60:02},{a:.4f},{b:.4f},{c:.2f}"
        for minutes, a, b, c in zip(
            (60 * hour).round().astype(int), load, solar, price, strict=True
        )
    ]
    path.write_text("\n".join(["time,load,solar,price", *rows, ""]))
    return path
