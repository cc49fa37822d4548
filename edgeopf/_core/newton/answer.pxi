# From an earlier Answer to a start, and from the last iterate to an Answer.

cdef double NEGLIGIBLE = 1e-6  # of a limit's scale: the solve's own tolerance


cdef int load_start(NewtonAgent self, start) except -1:
    """Keep angle, magnitude and prices, then the generators' outputs, then the multipliers."""
    cdef int k, generators = self.bus.generator_count
    cdef dict outputs = {output.row: output for output in start.outputs}
    memory = start.memory if start.method == "newton" else ()
    values = [start.va, start.vm, start.price_p, start.price_q]
    for k in range(generators):
        output = outputs.get(self.bus.generators[k].row)
        values += (0, 0) if output is None else (output.p, output.q)
    values += memory
    cdef double* numbers = <double*>self.reserve(len(values) * sizeof(double))
    for k in range(len(values)):
        numbers[k] = values[k]
    if all_finite(numbers, 8 * len(values)):
        self.start_values, self.memory_count = numbers, len(memory)
    return 0


cdef void read_solution(NewtonAgent self, Solution* solution) noexcept:
    cdef const eo_site* site = &self.site
    cdef const double* own = site.points[site.own].x
    cdef const eo_unit* unit
    cdef double power
    cdef int k
    solution.vm, solution.va = own[EO_MAGNITUDE], own[EO_ANGLE] + self.rotation
    if self.island.reference == self.bus.id and self.waiting == FOR_VOLTAGES:
        solution.va = self.bus.reference_angle  # without the rounding of the sum
    if site.scales.penalty == 0 and site.scales.cost > 0:
        solution.price_p = own[EO_PRICE_P] / site.scales.cost
        solution.price_q = own[EO_PRICE_Q] / site.scales.cost
    for k in range(2 * self.bus.generator_count):
        unit = &site.units[k]
        power = fmin(fmax(unit.x, unit.lower), unit.upper)
        if fabs(power - unit.x) > NEGLIGIBLE * site.scales.power:
            power = unit.x
        (<double*>solution.outputs)[k & ~1] += unit.share[0] * power
        (<double*>solution.outputs)[k | 1] += unit.share[1] * power
    for k in range(self.bus.line_count):
        read_flow(self, &self.bus.lines[k], <double*>solution.flows + 4 * k)


cdef void read_flow(NewtonAgent self, const eo_line* line, double* flow) noexcept:
    cdef const double* own = self.site.points[self.site.own].x
    cdef const double* far = self.far_voltages + 2 * line.port
    cdef double[4] flows
    if self.followed[line.port] >= 0:
        far = self.site.points[self.followed[line.port]].x
    elif far[EO_MAGNITUDE] == 0:  # not heard before the solve is done
        far = own
    eo_line_flows(line, far if line.side else own, own if line.side else far, flows)
    flow[0], flow[1] = flows[2 * line.side], flows[2 * line.side + 1]
    flow[2], flow[3] = far[EO_MAGNITUDE], far[EO_ANGLE] + self.rotation


cdef int note(list violations, str kind, int64_t element, double amount, double scale) except -1:
    if amount > NEGLIGIBLE * scale:
        violations.append(Violation(kind, element, amount))
    return 0


cdef int list_violations(NewtonAgent self, const Solution* solution, list found) except -1:
    cdef const eo_bus* bus = &self.bus
    cdef const eo_generator* generator
    cdef double power = self.site.scales.power, p, q
    cdef int k
    note(found, "voltage_min", bus.id, bus.v_min - solution.vm, 1)
    note(found, "voltage_max", bus.id, solution.vm - bus.v_max, 1)
    if self.site.scales.penalty > 0:
        p = self.site.balance[0].e - self.site.balance[0].s
        q = self.site.balance[1].e - self.site.balance[1].s
        note(found, "p_shortage" if p > 0 else "p_surplus", bus.id, fabs(p), power)
        note(found, "q_shortage" if q > 0 else "q_surplus", bus.id, fabs(q), power)
    for k in range(bus.generator_count):
        generator = &bus.generators[k]
        p, q = (<double*>solution.outputs)[2 * k], (<double*>solution.outputs)[2 * k + 1]
        note(found, "p_min", generator.row, generator.p_min - p, power)
        note(found, "p_max", generator.row, p - generator.p_max, power)
        note(found, "q_min", generator.row, generator.q_min - q, power)
        note(found, "q_max", generator.row, q - generator.q_max, power)
    for k in range(bus.line_count):
        if self.followed[bus.lines[k].port] >= 0:
            list_line_violations(self, &bus.lines[k], found)
    return 0


cdef int list_line_violations(NewtonAgent self, const eo_line* line, list found) except -1:
    cdef const double* ends[2]
    cdef double[4] flows
    cdef double angle, load = 0
    cdef int side
    ends[line.side] = self.site.points[self.site.own].x
    ends[1 - line.side] = self.site.points[self.followed[line.port]].x
    eo_line_flows(line, ends[0], ends[1], flows)
    for side in range(2):
        load = fmax(load, hypot(flows[2 * side], flows[2 * side + 1])
                    / (ends[side][EO_MAGNITUDE] if line.rates_current else 1))
    angle = ends[0][EO_ANGLE] - ends[1][EO_ANGLE]
    note(found, "rating", line.row, load - line.rating, line.rating)
    note(found, "angle_min", line.row, line.angle_min - angle, 1)
    return note(found, "angle_max", line.row, angle - line.angle_max, 1)
