"""pandapower networks that are ready for an OPF."""

from itertools import pairwise

import pandapower
import pandapower.networks
import pandas


def with_limits(net, band=(0.9, 1.1), loading=100.0):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = band
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = loading
    return net


def with_der(net, scale=1.0):
    """Let each static generator be curtailed and give vars, at a price below the grid's."""
    net.sgen["max_p_mw"], net.sgen["min_p_mw"] = net.sgen.p_mw * scale, 0.0
    net.sgen["max_q_mvar"], net.sgen["min_q_mvar"] = (
        0.3 * net.sgen.max_p_mw,
        -0.3 * net.sgen.max_p_mw,
    )
    net.sgen["controllable"], net.sgen["scaling"] = True, 1.0
    for index in net.ext_grid.index:
        pandapower.create_poly_cost(net, index, "ext_grid", 50)
    for index in net.sgen.index:
        pandapower.create_poly_cost(net, index, "sgen", 10 + index % 7)
    return net


def cigre_mv(scale=1.0):
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    return with_der(with_limits(net, loading=105.0), scale)


def one_of_everything():
    """Every kind of element that is modelled, with indices that are not positions."""
    pp = pandapower
    net = pp.create_empty_network(name="everything", sn_mva=10, f_hz=60)
    for index, kv in {5: 110, 3: 20, 8: 20, 9: 20, 12: 20, 14: 10, 15: 20, 20: 0.4, 21: 20}.items():
        pp.create_bus(net, kv, index=index, name=f"<b>{index}</b>")
    pp.create_bus(net, 20, index=30, in_service=False)
    pp.create_ext_grid(net, 5, vm_pu=1.02, va_degree=10)
    tap = {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 5, 3, 25, 110, 21, 0.3, 12, 14, 0.07, shift_degree=150, parallel=2, df=0.9,
        tap_side="hv", tap_pos=2, tap_step_percent=1.5, **tap,
    )  # fmt: skip
    pp.create_transformer_from_parameters(
        net, 12, 20, 0.63, 20, 0.4, 1.1, 6, 1.2, 0.3, shift_degree=150,
        tap_side="lv", tap_pos=-1, tap_step_percent=2.5, tap_step_degree=20, **tap,
    )  # fmt: skip
    pp.create_transformer3w_from_parameters(
        net, 5, 15, 14, 110, 20, 10, 40, 25, 15, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.1,
        shift_mv_degree=150, shift_lv_degree=30,
        tap_side="mv", tap_pos=1, tap_step_percent=1.2, tap_step_degree=0, **tap,
    )  # fmt: skip
    for index, ends in {4: (3, 8), 2: (9, 12), 7: (12, 15), 8: (8, 30), 9: (8, 9)}.items():
        pp.create_line_from_parameters(
            net, *ends, 3, 0.16, 0.12, 270, 0.36, index=index, g_us_per_km=2, parallel=1 + index % 2
        )
    pp.create_switch(net, 8, 9, "b")
    pp.create_switch(net, 15, 7, "l", closed=False)
    pp.create_switch(net, 3, 4, "l")
    pp.create_switch(net, 15, 21, "b", z_ohm=0.1)
    pp.create_impedance(net, 3, 12, 0.05, 0.2, 20, gf_pu=0.001, bf_pu=0.002, gt_pu=0, bt_pu=0.01)
    pp.create_load(net, 9, 4, 1, scaling=0.8)
    pp.create_load(net, 20, 0.3, 0.1, name="=1+1")
    pp.create_load(net, 21, 6, 2)
    pp.create_load(net, 8, 9, 9, in_service=False)
    box = {"min_q_mvar": -1, "max_q_mvar": 1, "controllable": True}
    pp.create_load(net, 14, 1, 0, min_p_mw=0, max_p_mw=3, **box | {"min_q_mvar": 0})
    pp.create_sgen(net, 12, 1, 0.1)
    pp.create_sgen(net, 8, 1, 0, min_p_mw=0, max_p_mw=30, **box)
    pp.create_storage(net, 21, 0.5, 10, min_p_mw=-2, max_p_mw=1, **box)
    pp.create_gen(net, 14, 2, 1.01, min_p_mw=0, max_p_mw=5, **box)
    pp.create_motor(net, 12, 0.4, 0.85, efficiency_percent=92, loading_percent=80)
    pp.create_shunt(net, 8, -0.4, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 15, 0.5, 0.2, 0.3, 0.1)
    for element, table, price in ((0, "ext_grid", 50), (1, "sgen", 5), (4, "load", -70)):
        pp.create_poly_cost(net, element, table, price)
    pp.create_poly_cost(net, 0, "storage", -20)
    pp.create_poly_cost(net, 0, "gen", 40, cp2_eur_per_mw2=2, cp0_eur=3, cq2_eur_per_mvar2=1)
    return with_limits(net)


def tap_table(net, table, **impedances):
    """Make the first transformer of a table follow a characteristic."""
    rows = {"id_characteristic": 4, "step": [1, 2], "voltage_ratio": [1.02, 1.03], "angle_deg": 1.5}
    net["trafo_characteristic_table"] = pandas.DataFrame(rows | impedances)
    net[table].loc[0, ["tap_dependency_table", "id_characteristic_table"]] = True, 4


def asymmetric_network(group="Dyn", shift=150):
    net = pandapower.create_empty_network()
    high, *low = (
        pandapower.create_bus(net, kv, index=i) for i, kv in ((7, 20), (2, 0.4), (3, 0.4), (5, 0.4))
    )
    pandapower.create_ext_grid(
        net, high, 1.02, 10, s_sc_max_mva=30, rx_max=0.2, x0x_max=1.5, r0x0_max=0.3
    )
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 900, "mag0_rx": 0.1}
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_pos": -1, "tap_step_percent": 1.5}
    pandapower.create_transformer_from_parameters(
        *(net, high, low[0], 0.4, 20, 0.41, 1.2, 6, 0, 0, shift),
        **zero | taps | {"vector_group": group, "si0_hv_partial": 0.7, "tap_changer_type": "Ratio"},
    )
    for start, end in pairwise(low):
        pandapower.create_line_from_parameters(
            *(net, start, end, 0.2, 0.3, 0.08, 250, 0.2),
            r0_ohm_per_km=1.1,
            x0_ohm_per_km=0.3,
            c0_nf_per_km=150,
        )
    pandapower.create_asymmetric_load(net, low[1], 0.02, 0.005, 0.01, 0.004, 0, 0.002)
    pandapower.create_asymmetric_load(net, low[2], 0.002, 0.009, 0, type="delta")
    pandapower.create_asymmetric_sgen(net, low[2], 0, 0.012, 0, scaling=0.9)
    pandapower.create_load(net, low[2], 0.01, 0.003)
    return net
