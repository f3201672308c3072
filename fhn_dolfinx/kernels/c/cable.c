/* Steps of BDF 3 on a short cable, for the planner. The kinetics are those of nodal.c.
 *
 * A band matrix is [node][2 × band + 1], with the diagonal in the middle.
 */
#include <string.h>

#define PLACE long size, double t, const double *constants, const double *coefficients
typedef void Correct(PLACE, double c, double mild, const double *extrapolated, double *gap,
                     double *state, double *damping);
typedef void PlaceJumps(PLACE, double c, double step, double fading, const double *previous,
                        const double *extrapolated, double *gap, double *kinks, double *found);

#define AT(matrix, i, j) matrix[(i) * 2 * band + (j) + band]
#define BEFORE(j, i) for (long j = i > band ? i - band : 0; j < i; j++)
#define AFTER(j, i) for (long j = i + 1; j <= i + band && j < size; j++)

/* LU of M D + cK, with the pivots inverted. It is near enough to definite to need no pivoting. */
static void factorise(long size, long band, const double *mass, const double *damping, double c,
                      const double *stiffness, double *lu) {
  for (long i = 0; i < size; i++) {
    for (long j = i > band ? i - band : 0; j <= i + band && j < size; j++)
      AT(lu, i, j) = AT(mass, i, j) * damping[j] + c * AT(stiffness, i, j);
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
void run(Correct *correct, PlaceJumps *place_jumps, const double *constants, long fields, long size,
         long band, const double *mass, const double *stiffness, const double *diffusion,
         long steps, double step, double mild, double *levels, double *work) {
  const long all = fields * size;
  double *e = work, *previous = e + all, *gap = previous + all, *damping = gap + all;
  double *factorised = damping + all, *kinks = factorised + all, *spare = kinks + all;
  memcpy(previous, levels, all * sizeof *e);
  for (long p = 0; p < all; p++) damping[p] = 1;
  for (long n = 0; n < steps; n++) {
    const double *w = FORMULAS[n < 2 ? n : 2], c = w[0] * step, t = (n + 1) * step;
    const double *now = levels + n * all, *old = now - (n > 0) * all, *older = old - (n > 1) * all;
    double *state = levels + (n + 1) * all;
    for (long p = 0; p < all; p++) {
      state[p] = e[p] = w[4] * now[p] + w[5] * old[p] + w[6] * older[p];
      gap[p] = w[1] * now[p] + w[2] * old[p] + w[3] * older[p] - e[p];
    }
    if (place_jumps) place_jumps(size, t, constants, 0, c, step, 0, previous, e, gap, kinks, spare);
    memcpy(previous, e, all * sizeof *e);
    correct(size, t, constants, 0, c, mild, e, gap, state, damping);
    for (long f = 0; f < fields; f++) {
      if (diffusion[f] < 0) continue; /* it has no mass, and is finished */
      const long row = f * size;
      double *lu = spare + all + row * (2 * band + 1);
      if (n < 3 || memcmp(factorised + row, damping + row, size * sizeof *e)) {
        memcpy(factorised + row, damping + row, size * sizeof *e);
        factorise(size, band, mass, damping + row, c * diffusion[f], stiffness, lu);
      }
      diffuse(size, band, mass, c * diffusion[f], stiffness, lu, gap + row, spare, state + row);
    }
  }
}
