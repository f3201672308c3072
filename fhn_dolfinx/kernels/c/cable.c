/* Steps of BDF 3 on a short cable, for the planner. The kinetics are those of corrector.c.
 *
 * A band matrix is [node][2 × band + 1], with the diagonal in the middle.
 */
#include <string.h>

#define HELD -2 /* as a diffusion: the field keeps its values */
#define AT(matrix, i, j) matrix[(i) * 2 * band + (j) + band]
#define BEFORE(j, i) for (long j = i > band ? i - band : 0; j < i; j++)
#define AFTER(j, i) for (long j = i + 1; j <= i + band && j < size; j++)

/* LU of M D + cK, with the pivots inverted. It is near enough to definite to need no pivoting. */
static void factorise(long size, long band, const double *mass, const double *mass_scale, double c,
                      const double *stiffness, double *lu) {
  for (long i = 0; i < size; i++) {
    for (long j = i > band ? i - band : 0; j <= i + band && j < size; j++)
      AT(lu, i, j) = AT(mass, i, j) * mass_scale[j] + c * AT(stiffness, i, j);
    BEFORE(k, i) {
      const double factor = AT(lu, i, k) *= AT(lu, k, k);
      if (factor != 0) AFTER(j, k) AT(lu, i, j) -= factor * AT(lu, k, j);
    }
    AT(lu, i, i) = 1 / AT(lu, i, i);
  }
}

/* state += (M D + cK)⁻¹ (M gap − cK state) */
static void diffuse(long size, long band, const double *mass, double c, const double *stiffness,
                    const double *lu, const double *gap, double *restrict change, double *state) {
  for (long i = 0; i < size; i++) {
    const long first = i > band ? i - band : 0, last = i + band < size ? i + band : size - 1;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (long j = first; j <= last; j++)
      sum += AT(mass, i, j) * gap[j] - c * AT(stiffness, i, j) * (state[j] - state[i]);
    BEFORE(j, i) sum -= AT(lu, i, j) * change[j];
    change[i] = sum;
  }
  for (long i = size - 1; i >= 0; i--) {
    double sum = change[i];
    for (long j = i + band < size ? i + band : size - 1; j > i; j--) sum -= AT(lu, i, j) * change[j];
    state[i] += change[i] = sum * AT(lu, i, i);
  }
}

/* By order: the corrector's c over the step; the levels' weights in it; and in the extrapolation. */
static const double FORMULAS[3][7] = {
    {1, 1, 0, 0, 1, 0, 0},
    {2. / 3, 4. / 3, -1. / 3, 0, 2, -1, 0},
    {6. / 11, 18. / 11, -9. / 11, 2. / 11, 3, -3, 1},
};

/* levels[steps + 1][fields][size] comes with the first. `work` holds 2 × band + 8 states. */
void run_cable(void (*kinetics)(struct step *), struct step *s, long fields, long band,
               const double *mass, const double *stiffness, const double *diffusion, long steps,
               double *levels, double *work) {
  const long size = s->size, all = fields * size;
  double *previous = work, *factorised = work + 4 * all, *spare = work + 6 * all;
  s->extrapolated = work + all, s->gap = work + 2 * all, s->mass_scale = work + 3 * all;
  s->kinks = work + 5 * all, s->previous = previous, s->errors = spare;
  memcpy(previous, levels, all * sizeof *levels);
  for (long p = 0; p < all; p++) s->mass_scale[p] = 1;
  for (long n = 0; n < steps; n++) {
    const double *w = FORMULAS[n < 2 ? n : 2];
    s->count = s->needed = n < 2 ? n + 1 : 3, s->c = w[0] * s->length, s->t = (n + 1) * s->length;
    for (long j = 0; j < s->count; j++) {
      s->levels[j] = levels + (n - j) * all;
      s->weights[0][j] = w[1 + j] - w[4 + j];
      s->weights[1][j] = s->weights[2][j] = w[4 + j];
    }
    s->state = levels + (n + 1) * all;
    kinetics(s);
    memcpy(previous, s->extrapolated, all * sizeof *levels);
    for (long f = 0; f < fields; f++) {
      const long row = f * size;
      if (diffusion[f] == HELD) memcpy(s->state + row, s->levels[0] + row, size * sizeof *levels);
      if (diffusion[f] < 0) continue; /* it has no mass, and is finished */
      const double c = s->c * diffusion[f], *mass_scale = s->mass_scale + row;
      if (!band) { /* single cells */
        for (long i = 0; i < size; i++) s->state[row + i] += s->gap[row + i] / mass_scale[i];
        continue;
      }
      double *lu = spare + all + row * (2 * band + 1);
      if (n < 3 || memcmp(factorised + row, mass_scale, size * sizeof *levels)) {
        memcpy(factorised + row, mass_scale, size * sizeof *levels);
        factorise(size, band, mass, mass_scale, c, stiffness, lu);
      }
      diffuse(size, band, mass, c, stiffness, lu, s->gap + row, spare, s->state + row);
    }
  }
}
