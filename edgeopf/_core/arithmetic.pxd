from edgeopf._core.model cimport eo_complex


cdef extern from "common/arithmetic.h" nogil:
    eo_complex cx(double re, double im)
    eo_complex cx_add(eo_complex a, eo_complex b)
    eo_complex cx_scale(double k, eo_complex a)
    eo_complex cx_mul(eo_complex a, eo_complex b)
    eo_complex cx_mul_conj(eo_complex a, eo_complex b)
    eo_complex cx_inverse(eo_complex a)
    double cx_abs2(eo_complex a)
