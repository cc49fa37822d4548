# From the iterate that the island agreed on to one bus's share of the answer.

cdef double AMONG_THE_WORST = 0.7  # of the island's largest residual
cdef tuple REASONS = (
    None,
    None,
    "admm gave up because prices kept rising, which suggests that the limits cannot be met",
    "admm gave up because its residuals stopped falling",
    "admm reached its limit of iterations",
)


cdef double shortage(const IslandTotals* island) noexcept nogil:
    """How much load the island cannot meet even without losses, unless some line gains power."""
    cdef double lack = island.demand - island.supply
    return lack if island.gaining_lines == 0 and lack > 1e-9 * fabs(island.demand) else 0


cdef const eo_admm_iterate* final_iterate(AdmmAgent self) noexcept:
    if self.outcome.verdict == <int>EO_ADMM_GO_ON:
        return &self.admm.now
    return &self.snapshots[slot_of(&self.schedule, <int>self.outcome.iteration)].iterate


cdef int write_solution(AdmmAgent self, Solution* out, list violations, list notes) except -1:
    cdef const eo_admm_iterate* it = final_iterate(self)
    cdef double scale = self.admm.island.cost_scale
    cdef double rotation = self.outcome.turn - self.outcome.drift
    cdef double angle = eo_admm_angle(it.voltage, self.admm.home + self.outcome.drift), shift
    cdef eo_complex power
    cdef int k
    out.vm, out.va = sqrt(cx_abs2(it.voltage)), angle + rotation
    out.price_p, out.price_q = scale * it.price.re, scale * it.price.im
    memcpy(out.outputs, it.output, self.bus.generator_count * sizeof(eo_complex))
    for k in range(self.bus.line_count):
        power = cx_mul_conj(it.y[2 * k], it.y[2 * k + 1])
        shift = self.bus.lines[k].shift if self.bus.lines[k].side else -self.bus.lines[k].shift
        (<double*>out.flows)[4 * k], (<double*>out.flows)[4 * k + 1] = power.re, power.im
        (<double*>out.flows)[4 * k + 2] = sqrt(cx_abs2(it.far_voltage[k]))
        (<double*>out.flows)[4 * k + 3] = eo_admm_angle(it.far_voltage[k], angle + shift) + rotation
    if self.status == INFEASIBLE:
        write_shortage(self, out, violations)
    elif self.outcome.verdict > <int>EO_ADMM_CONVERGED:
        write_residuals(self, it, violations)
        if self.parent < 0:
            notes.append(REASONS[<int>self.outcome.verdict])
    return 0


cdef int write_shortage(AdmmAgent self, Solution* out, list violations) except -1:
    """The least shortage has every generator at its most. No price would clear it."""
    cdef int k
    cdef eo_complex power
    for k in range(self.bus.generator_count):
        eo_dispatch_set(&self.admm.update.dispatch, k, cx(self.bus.generators[k].p_max, 0))
        power = eo_dispatch_output(&self.admm.update.dispatch, k)
        (<double*>out.outputs)[2 * k], (<double*>out.outputs)[2 * k + 1] = power.re, power.im
    out.price_p = out.price_q = 0
    if self.bus.id == self.island.reference:
        violations.append(Violation("p_shortage", self.bus.id, shortage(&self.island)))
    return 0


cdef int write_residuals(AdmmAgent self, const eo_admm_iterate* it, list violations) except -1:
    cdef double residual = eo_admm_bus_residual(it, self.admm.ends)
    cdef int k
    if residual > AMONG_THE_WORST * self.outcome.bus_residual:
        violations.append(Violation("bus_residual", self.bus.id, residual))
    for k in range(self.bus.line_count):
        residual = eo_admm_line_residual(it, k)
        if residual > AMONG_THE_WORST * self.outcome.line_residual:
            violations.append(Violation("line_residual", self.bus.lines[k].row, residual))
    return 0
