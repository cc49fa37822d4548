/* A bus of an unbalanced grid, conductor by conductor; edgeopf/view.py says what the fields mean.
 * Matrices are stored by rows. */
#ifndef EDGEOPF_COMMON_PHASES_H
#define EDGEOPF_COMMON_PHASES_H

typedef struct {
    double re, im;
} eo_complex;

enum { EO_GROUND = -1, EO_MAX_CONDUCTORS = 64 };

typedef struct {
    int from, to; /* conductors; `to` may be EO_GROUND */
} eo_terminal;

typedef struct {
    double p, q, exponent;
} eo_term;

typedef struct {
    double up_to;
    eo_term *terms;
    int term_count;
} eo_piece;

typedef struct {
    eo_terminal terminal;
    eo_complex power;
    double rated_voltage;
    eo_piece *law;
    int piece_count;
} eo_load;

typedef struct {
    eo_terminal terminal;
    double v_min, v_max, base;
} eo_band;

typedef struct {
    int count;
    int *conductors;
    eo_complex *voltages, *admittance;
} eo_source;

typedef struct {
    int from_count, count; /* of its conductors, the from side's first */
    int *conductors;
    eo_complex *admittance;
    double *ratings; /* or NULL */
} eo_coupling;

typedef struct {
    int count, load_count, band_count;
    int *nodes;
    eo_complex *shunt; /* or NULL */
    eo_load *loads;
    eo_band *bands;
    int *sequence; /* three conductors, if there is a limit on unbalance; or NULL */
    double unbalance_max;
} eo_phases;

#endif
