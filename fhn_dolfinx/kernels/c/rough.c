/* What a Krylov solver needs of M + cK, in single precision: twice the lanes, half the memory.
 * It follows the text of operator.c. Vectors come and go as doubles, of any magnitude.
 */
#ifdef __SSE__
/* Resting tissue is full of subnormal numbers, on which x86 is a hundred times slower. */
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define KEEP_SUBNORMALS _mm_setcsr(mode)
#else
#define FLUSH_SUBNORMALS
#define KEEP_SUBNORMALS
#endif

/* Each cell solves M + cK for its share of the residual, in the eigenbasis of a typical cell, where
 * its matrix is nearly diagonal. The shares of the solutions are summed. */
static void solve_cells(const struct data *d, long batches, real c, const real *residual,
                        real *out) {
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    const lanes *share = (const lanes *)d->share + batch * NODES;
    const lanes *mean = (const lanes *)d->mean + batch * (ENTRIES + 1);
    lanes nodal[NODES], modal[NODES];
    gather(residual, dofs, nodal);
    EACH(i, NODES) nodal[i] *= share[i];
    transform(d->to_modes, AXIS_NODES, AXIS_NODES, nodal, modal);
    EACH(i, NODES) {
      lanes stiffness = {0};
      UNROLLED(e, ENTRIES) stiffness += d->spectrum[i * ENTRIES + e] * mean[e];
      modal[i] /= mean[ENTRIES] + c * stiffness;
    }
    transform(d->from_modes, AXIS_NODES, AXIS_NODES, modal, nodal);
    EACH(i, NODES) nodal[i] *= share[i];
    scatter(nodal, dofs, out);
  }
}

/* A power of two near the largest magnitude. */
static double magnitude(long size, const double *x) {
  long largest = bits_of(__DBL_MIN__);
  for (long p = 0; p < size; p++) RAISE(largest, MAGNITUDE(x[p]));
  return double_of(largest & 0x7ffL << 52);
}

/* y = factor × (M D + cK) x, or factor × the preconditioner for M + cK.
 * D is the diagonal `damping`, or the identity if that is null. `work` holds three vectors. */
void act(const struct data *d, long batches, long size, long inverse, double factor, double c,
         const double *restrict damping, const double *restrict x, double *restrict y,
         real *restrict work) {
  FLUSH_SUBNORMALS;
  const double scale = magnitude(size, x), down = 1 / scale, up = factor * scale;
  real *in = work, *out = work + size, *massed = damping ? work + 2 * size : in;
  for (long p = 0; p < size; p++) in[p] = down * x[p], out[p] = 0;
  if (damping) for (long p = 0; p < size; p++) massed[p] = down * damping[p] * x[p];
  if (inverse)
    solve_cells(d, batches, c, in, out);
  else
    apply(d, batches, massed, c, in, out);
  for (long p = 0; p < size; p++) y[p] = up * out[p];
  KEEP_SUBNORMALS;
}
