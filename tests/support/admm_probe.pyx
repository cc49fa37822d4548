"""The two updates of `admm` on their own, for tests and benchmarks."""

from edgeopf._core.admm.agent cimport AdmmAgent
from edgeopf._core.admm.kernels cimport *
from edgeopf._core.agent cimport Agent
from edgeopf._core.arithmetic cimport cx
from edgeopf._core.model cimport eo_line

from edgeopf.view import Settings


cdef extern from "admm/iteration.h" nogil:
    ctypedef struct eo_output:
        pass

    ctypedef struct eo_bus_target:
        eo_complex voltage, current, price
        double rho_v, rho_i

    ctypedef struct eo_line_target:
        eo_complex value[4]
        double rho[4]
        eo_complex price[2]

    ctypedef struct eo_line_update:
        pass

    ctypedef struct with_target "eo_admm":
        eo_bus_target target

    void eo_bus_update_setup(eo_bus_update*, const eo_bus*, double, eo_output*)
    int eo_bus_update_solve(eo_bus_update*, const eo_bus_target*)
    int eo_bus_update_solve_safely(eo_bus_update*, const eo_bus_target*)
    eo_complex eo_bus_update_price(const eo_bus_update*, const eo_bus_target*)
    void eo_line_update_setup(eo_line_update*, const eo_line*)
    int eo_line_update_solve(const eo_line_update*, const eo_line_target*, eo_complex*)

cdef tuple STATUSES = ("newton", "interior_point", "unsolved", "too_soft")


cdef eo_complex to_c(number):
    return cx(number.real, number.imag)


cdef object to_python(eo_complex number):
    return complex(number.re, number.im)


def last_x_update(AdmmAgent agent):
    """The cost scale, and the target: a voltage, a current, their two rhos and a price."""
    cdef eo_bus_target t = (<with_target*>&agent.admm).target
    target = to_python(t.voltage), to_python(t.current), t.rho_v, t.rho_i, to_python(t.price)
    return agent.admm.island.cost_scale, target


cdef class BusProblem(Agent):
    """One x-update, with the voltage and outputs that it starts from."""

    cdef eo_bus_update update
    cdef eo_bus_target target
    cdef eo_complex* start_point

    def __init__(self, view, double cost_scale, target, voltage, outputs):
        super().__init__(view, Settings("admm"))
        cdef int k, count = self.bus.generator_count
        cdef eo_output* room = <eo_output*>self.reserve(count * sizeof(eo_output))
        eo_bus_update_setup(&self.update, &self.bus, cost_scale, room)
        self.target.voltage, self.target.current = to_c(target[0]), to_c(target[1])
        self.target.rho_v, self.target.rho_i = target[2:4]
        self.target.price = to_c(target[4])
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


def solve_line(view, values, rhos, prices):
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
        target.rho[k], target.price[k // 2] = rhos[k], to_c(prices[k // 2])
    eo_line_update_setup(&update, agent.bus.lines)
    status = STATUSES[eo_line_update_solve(&update, &target, result)]
    return status, [complex(result[k].re, result[k].im) for k in range(4)]
