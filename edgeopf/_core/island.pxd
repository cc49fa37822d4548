"""Sums over an island, which climb its tree before a method begins."""

from libc.math cimport fabs, fmax, fmin, isfinite, sqrt
from libc.string cimport memset

from edgeopf._core.model cimport EO_HIGHEST_VOLTAGE, eo_bus, eo_cost_at, eo_generator, eo_line

# Sums over the generators that have a cost. Each term is weighted by the range of P, and taken
# at its middle and at Q = 0.
cdef struct PriceTotals:
    double weight
    double slope_p, slope_q
    double steepness, curvature  # sizes, for P and Q together

# What the election teaches every agent about its island. All are doubles, as on the wire.
cdef struct IslandTotals:
    double buses
    double lines
    double load_square  # the sum of |load|^2
    double demand  # the least real power that loads and shunts draw
    double supply  # the most that generators give
    double gaining_lines  # line ends with a negative resistance or conductance
    double capacity  # the sum of the generators' ranges,
    double capacity_cost  # and of each range times its mid-range marginal cost, made positive
    PriceTotals prices
    double cold_buses, rough_buses  # those with no start, and those with one that lacks multipliers
    double ties  # of a plan: batteries and ramp limits
    double height, reach  # of the tree: in hops, and in the time that they take
    double reference  # the id of the lowest reference bus; the root's if there is none


cdef inline double typical_load(const IslandTotals* island) noexcept nogil:
    """The root-mean-square load of a bus, which may be zero."""
    return sqrt(fabs(island.load_square) / fmax(island.buses, 1))


cdef inline double typical_price(const IslandTotals* island) noexcept nogil:
    """The generators' mean marginal cost, or 1 if they have none."""
    cdef double price = island.capacity_cost / island.capacity
    return price if 0 < price and isfinite(price) else 1


cdef inline IslandTotals own_totals(const eo_bus* periods, int count) noexcept nogil:
    """Over a plan's periods, each sum is the mean."""
    cdef IslandTotals totals = period_totals(periods), later
    cdef double* sums = <double*>&totals
    cdef int k
    for k in range(1, count):
        later = period_totals(&periods[k])
        add_totals(&totals, &later)
    for k in range(&totals.cold_buses - sums if count > 1 else 0):
        sums[k] /= count
    totals.height = 0
    return totals


cdef inline IslandTotals period_totals(const eo_bus* bus) noexcept nogil:
    cdef IslandTotals totals
    cdef double voltage = bus.v_min if bus.g_shunt >= 0 else fmin(bus.v_max, EO_HIGHEST_VOLTAGE)
    cdef const eo_line* line
    cdef int k
    memset(&totals, 0, sizeof(totals))
    totals.buses, totals.lines = 1, bus.line_count / 2.0
    totals.load_square = bus.p_load * bus.p_load + bus.q_load * bus.q_load
    totals.demand = bus.p_load + bus.g_shunt * voltage * voltage
    totals.reference = bus.id if bus.is_reference else -1
    for k in range(bus.line_count):
        line = &bus.lines[k]
        totals.gaining_lines += line.series.re < 0 or line.shunt[line.side].re < 0
    for k in range(bus.generator_count):
        add_generator(&totals, &bus.generators[k])
    return totals


cdef inline void add_generator(IslandTotals* totals, const eo_generator* generator) noexcept nogil:
    # An open end counts as one unit past zero or past the other end.
    cdef double low = generator.p_min, high = generator.p_max, slope = 0, curvature = 0
    cdef double slope_q = 0, curvature_q = 0
    cdef PriceTotals own
    if not isfinite(low):
        low = fmin(high, 0) - 1
    if not isfinite(high):
        high = fmax(low, 0) + 1
    eo_cost_at(&generator.cost_p, (low + high) / 2, &slope, &curvature)
    totals.supply += fmin(generator.p_max, 1e12)  # an absent limit, in a sum that must be finite
    if generator.terminals != NULL and slope == 0:
        return  # free sunshine would hide the source's price, which a start by phase needs
    totals.capacity += high - low
    totals.capacity_cost += (high - low) * fabs(slope)
    eo_cost_at(&generator.cost_q, 0, &slope_q, &curvature_q)
    own = PriceTotals(
        1, slope, slope_q, fabs(slope) + fabs(slope_q), fabs(curvature) + fabs(curvature_q)
    )
    if own.steepness + own.curvature > 0:
        add_prices(&totals.prices, &own, high - low)


cdef inline void add_prices(
    PriceTotals* totals, const PriceTotals* part, double weight
) noexcept nogil:
    totals.weight += weight * part.weight
    totals.slope_p += weight * part.slope_p
    totals.slope_q += weight * part.slope_q
    totals.steepness += weight * part.steepness
    totals.curvature += weight * part.curvature


cdef inline void add_totals(IslandTotals* totals, const IslandTotals* child) noexcept nogil:
    totals.buses += child.buses
    totals.lines += child.lines
    totals.load_square += child.load_square
    totals.demand += child.demand
    totals.supply += child.supply
    totals.gaining_lines += child.gaining_lines
    totals.capacity += child.capacity
    totals.capacity_cost += child.capacity_cost
    add_prices(&totals.prices, &child.prices, 1)
    totals.cold_buses += child.cold_buses
    totals.rough_buses += child.rough_buses
    totals.ties += child.ties
    totals.height = fmax(totals.height, child.height + 1)
    if child.reference >= 0 and not 0 <= totals.reference < child.reference:
        totals.reference = child.reference
