"""Copy one bus's share of a plan into the C structs that the kernels read."""

from libc.math cimport INFINITY, fmax, fmin, isfinite

from edgeopf._core.arena cimport Arena, reserve_in
from edgeopf._core.loading cimport load_period
from edgeopf._core.model cimport eo_bus
from edgeopf._core.newton.kernels cimport eo_tie_data
from edgeopf._core.packed cimport Packed
from edgeopf._core.rows cimport ViewRow

cdef struct Plan:
    eo_bus* buses  # one for each period
    double* weights  # each period's length over the mean
    eo_tie_data* ties  # those of each period in turn
    int tie_count


cdef inline const Plan* load_plan(
    const eo_bus* bus, list periods, Py_ssize_t index, hours, batteries, ramps, Arena* arena
) except NULL:
    """`bus` is loaded already, from the first period."""
    cdef Plan* plan = <Plan*>reserve_in(arena, sizeof(Plan))
    cdef int k, t, count = len(periods)
    cdef double mean = sum(hours) / count
    cdef Packed views
    plan.tie_count = len(batteries) + len(ramps)
    plan.buses = <eo_bus*>reserve_in(arena, count * sizeof(eo_bus))
    plan.weights = <double*>reserve_in(arena, count * sizeof(double))
    plan.ties = <eo_tie_data*>reserve_in(arena, count * plan.tie_count * sizeof(eo_tie_data))
    plan.buses[0] = bus[0]
    for t in range(count):
        views, plan.weights[t] = periods[t], hours[t] / mean
        if not 0 <= index < views.count:
            raise ValueError(f"period {t} lacks bus {bus.id}")
        if t > 0:
            load_period(<ViewRow*>views.cells + index, views.cells, bus, &plan.buses[t], arena)
    for k, device in enumerate((*batteries, *ramps)):
        plan.ties[k].generator = find_generator(plan, count, k, device.row, k < len(batteries))
        plan.ties[k].mean_hours = mean
        if k < len(batteries):
            load_battery(plan, count, k, device)
        else:
            load_ramp(plan, count, k, device)
    return plan


cdef inline int find_generator(const Plan* plan, int count, int tie, row, bint stores) except -1:
    cdef const eo_bus* bus = plan.buses
    cdef int k, t, found = -1
    for k in range(bus.generator_count):
        if bus.generators[k].row == row and bus.generators[k].source == NULL:
            found = k
    for k in range(tie):
        if plan.ties[k].generator == found:
            raise ValueError(f"generator {row} has more than one battery or ramp limit")
    if found < 0:
        raise ValueError(f"bus {bus.id} has no generator {row} to tie over the periods")
    for t in range(count * stores):
        if not isfinite(bus[t].generators[found].p_max - bus[t].generators[found].p_min):
            raise ValueError(f"the battery of generator {row} needs finite limits on its power")
    return found


cdef inline int load_battery(Plan* plan, int count, int k, battery) except -1:
    cdef eo_tie_data tie = plan.ties[k]
    cdef double unit = tie.mean_hours
    cdef int t
    tie.is_battery, tie.idle_loss, tie.first_energy = True, battery.idle_loss, battery.energy / unit
    tie.lower, tie.upper = battery.energy_min / unit, battery.energy_max / unit
    tie.charge_efficiency = battery.charge_efficiency
    tie.discharge_efficiency = battery.discharge_efficiency
    if not (0 < tie.charge_efficiency <= 1 and 0 < tie.discharge_efficiency <= 1
            and -INFINITY < tie.lower <= tie.upper < INFINITY
            and battery.final_energy <= battery.energy_max
            and isfinite(tie.first_energy + tie.idle_loss)):
        raise ValueError(f"the battery of generator {battery.row} has impossible data")
    for t in range(count):
        tie.hours = plan.weights[t]
        if t == count - 1:
            tie.lower = fmin(fmax(tie.lower, battery.final_energy / unit), tie.upper)
        plan.ties[t * plan.tie_count + k] = tie
    return 0


cdef inline int load_ramp(Plan* plan, int count, int k, ramp) except -1:
    cdef eo_tie_data tie = plan.ties[k]
    cdef double up = ramp.up, down = ramp.down
    cdef int t
    if not (up >= 0 and down >= 0):
        raise ValueError(f"the ramp limits of generator {ramp.row} must not be negative")
    for t in range(count):
        tie.hours = plan.weights[t]
        tie.lower, tie.upper = -down * tie.hours * tie.mean_hours, up * tie.hours * tie.mean_hours
        plan.ties[t * plan.tie_count + k] = tie
    return 0
