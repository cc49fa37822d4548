from edgeopf._core.model cimport eo_bus, eo_complex, eo_line


cdef extern from "paper/iteration.h" nogil:
    ctypedef eo_complex eo_pair

    ctypedef struct eo_paper_link:
        eo_pair voltage, estimate, multiplier, their_estimate, their_multiplier
        eo_complex their_pull

    ctypedef struct eo_paper:
        const eo_bus* bus
        eo_paper_link* links
        int link_count
        bint polar
        double penalty
        eo_complex output, price
        eo_pair voltage

    ctypedef struct eo_paper_sums:
        double mismatch, gap, cost, broken, infeasible, unsolved, worst_mismatch, worst_bus

    ctypedef enum eo_paper_verdict:
        EO_PAPER_GO_ON
        EO_PAPER_OPTIMAL
        EO_PAPER_STALLED
        EO_PAPER_OUT_OF_ITERATIONS

    ctypedef struct eo_paper_excess:
        double rating, angle_min, angle_max

    void eo_paper_start(eo_paper* node, double vm, double va, eo_complex output, eo_complex price)
    void eo_paper_start_estimates(eo_paper* node)
    void eo_paper_x_update(eo_paper* node)
    void eo_paper_y_update(eo_paper* node)
    void eo_paper_update_multipliers(eo_paper* node)
    eo_complex eo_paper_phasor(const eo_paper* node, eo_pair pair)
    eo_complex eo_paper_pull(const eo_paper* node, int port)
    eo_paper_excess eo_paper_line_excess(const eo_paper* node, const eo_line* line)
    void eo_paper_examine(eo_paper* node, double load, eo_paper_sums* sums)
    void eo_paper_add_sums(eo_paper_sums* sum, const eo_paper_sums* part)
    eo_paper_verdict eo_paper_judge(const eo_paper_sums* island, double price)
