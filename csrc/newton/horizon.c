#include "newton/horizon.h"

#include <string.h>

#include "newton/bus_block.h"

size_t eo_horizon_init(eo_horizon *h, void *memory) {
    const int n = h->size = (h->ties + EO_TIES_PER_BLOCK - 1) / EO_TIES_PER_BLOCK;
    const int row_blocks = (int)(eo_blocks(2 * n) - eo_blocks(n));
    eo_layout layout = {memory, 0};
    for (int k = 0; k < 2; k++) h->left[k] = eo_carve(&layout, 1, eo_contribution_bytes(n));
    h->links = eo_carve(&layout, 1, eo_contribution_bytes(2 * n));
    h->steps = eo_carve(&layout, (h->periods + 1) * n, sizeof(eo_vector));
    void *scratch = eo_carve(&layout, 2 * n, sizeof(eo_vectors));
    eo_block *rows = eo_carve(&layout, h->periods * row_blocks, sizeof(eo_block));
    eo_eliminated *pivots = eo_carve(&layout, h->periods * n, sizeof(eo_eliminated));
    h->fronts = eo_carve(&layout, h->periods, sizeof(eo_front));
    int *all = eo_carve(&layout, 2 * n, sizeof(int)), *half = eo_carve(&layout, 2 * n, sizeof(int));
    if (!memory) return layout.used;

    for (int k = 0; k < 2 * n; k++) all[k] = k, half[k] = k < n ? k : -1;
    h->terms[0] = h->terms[1] = (eo_contribution){n, all, half, NULL};
    h->terms[2] = (eo_contribution){2 * n, all, all, h->links};
    for (int t = 0; t < h->periods; t++)
        h->fronts[t] =
            (eo_front){2 * n, n, 3, h->terms, pivots + t * n, rows + t * row_blocks, scratch};
    for (int k = 2 * h->ties; k < 4 * n; k++) /* an odd count leaves half a block unused */
        (*eo_block_of(h->links, 2 * n, k / 4, k / 4))[k % 4][k % 4] = 1;
    return layout.used;
}

/* Prepare period t's front, and return where its remainder goes. */
static void *stage(eo_horizon *h, int t, const void *borders, size_t size, int terms) {
    if (t == 0) memset(h->left[0], 0, size);
    h->terms[0].data = (const char *)borders + (size_t)t * size;
    h->terms[1].data = h->left[t % 2];
    h->fronts[t].contribution_count = terms;
    return h->left[1 - t % 2];
}

int eo_horizon_factor(eo_horizon *h, const void *borders) {
    const int n = h->size;
    int negative = 0;
    for (int t = 0; t < h->periods; t++) {
        eo_vectors *out = stage(h, t, borders, eo_contribution_bytes(n), 3);
        const eo_vectors *border = h->terms[0].data;
        for (int a = 0; a < n; a++)
            for (int k = 0; k < 4; k++)
                (*eo_block_of(h->links, 2 * n, a, n + a))[k][k] = border[a].link[k];
        const int found = eo_front_factor(&h->fronts[t], out);
        if (found < 0) return -1;
        negative += found;
    }
    return negative;
}

void eo_horizon_correct(eo_horizon *h, const eo_vector *borders) {
    for (int t = 0; t < h->periods; t++)
        eo_front_correct(&h->fronts[t],
                         stage(h, t, borders, (size_t)h->size * sizeof(eo_vector), 2));
}

void eo_horizon_solve(eo_horizon *h, double mu, double omega) {
    for (int t = h->periods - 1; t >= 0; t--) {
        eo_front_solve(&h->fronts[t], h->steps + (t + 1) * h->size, mu, omega);
        memcpy(h->steps + t * h->size, h->fronts[t].scratch, (size_t)h->size * sizeof(eo_vector));
    }
}
