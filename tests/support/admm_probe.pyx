"""The two updates of `admm` on their own, for tests and benchmarks."""

from edgeopf._core.admm.kernels cimport (
    cx, eo_bus_target, eo_bus_update, eo_bus_update_price, eo_bus_update_setup,
    eo_bus_update_solve, eo_bus_update_solve_safely, eo_dispatch_output, eo_dispatch_set,
    eo_line_target, eo_line_update, eo_line_update_setup, eo_line_update_solve, eo_unit,
)
from edgeopf._core.agent cimport Agent
from edgeopf._core.model cimport eo_complex

from edgeopf.view import Settings

cdef tuple STATUSES = ("newton", "interior_point", "unsolved", "too_soft")


cdef eo_complex to_c(number):
    return cx(number.real, number.imag)


cdef object to_python(eo_complex number):
    return complex(number.re, number.im)


cdef class BusProblem(Agent):
    """One x-update, with the voltage and outputs that it starts from."""

    cdef eo_bus_update update
    cdef eo_bus_target target
    cdef eo_complex* start_point

    def __init__(self, view, double cost_scale, target, voltage, outputs):
        super().__init__(view, Settings("admm"))
        cdef int k, count = self.bus.generator_count
        cdef eo_unit* units = <eo_unit*>self.reserve(2 * count * sizeof(eo_unit))
        eo_bus_update_setup(&self.update, &self.bus, cost_scale, units)
        self.target.voltage, self.target.current = to_c(target[0]), to_c(target[1])
        self.target.voltage_weight, self.target.current_weight = target[2:4]
        self.target.offer = to_c(target[4])
        self.start_point = <eo_complex*>self.reserve((count + 1) * sizeof(eo_complex))
        self.start_point[count] = to_c(voltage)
        for k in range(count):
            self.start_point[k] = to_c(outputs[k])

    def solve(self, bint safely=False, int repeats=1):
        """Return the status, voltage, outputs and price. Every repeat begins at the start."""
        cdef int status = 0, k, count = self.bus.generator_count
        with nogil:
            for _ in range(repeats):
                self.update.voltage = self.start_point[count]
                for k in range(count):
                    eo_dispatch_set(&self.update.dispatch, k, self.start_point[k])
                if safely:
                    status = eo_bus_update_solve_safely(&self.update, &self.target)
                else:
                    status = eo_bus_update_solve(&self.update, &self.target)
        outputs = [to_python(eo_dispatch_output(&self.update.dispatch, k)) for k in range(count)]
        price = to_python(eo_bus_update_price(&self.update, &self.target))
        return STATUSES[status], to_python(self.update.voltage), outputs, price


def solve_line(view, values, weights, offers):
    """The y-update of the view's one line: its status, and V and I at each side."""
    cdef Agent agent = Agent(view, Settings("admm"))
    cdef eo_line_update update
    cdef eo_line_target target
    cdef eo_complex[4] result
    cdef int k
    if agent.bus.line_count != 1:
        raise ValueError("the view must have one line")
    for k in range(4):
        target.value[k] = to_c(values[k])
        result[k] = target.value[k]
        target.weight[k], target.offer[k // 2] = weights[k], to_c(offers[k // 2])
    eo_line_update_setup(&update, agent.bus.lines)
    status = STATUSES[eo_line_update_solve(&update, &target, result)]
    return status, [complex(result[k].re, result[k].im) for k in range(4)]
