/* What a Krylov solver needs of M + cK, in single precision: twice the lanes, half the memory.
 * It follows a text with `apply` and `precondition`. Vectors come and go as doubles, of any size.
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

/* A power of two near the largest magnitude. */
static double magnitude(long size, const double *x) {
  long largest = bits_of(__DBL_MIN__);
  for (long p = 0; p < size; p++) RAISE(largest, MAGNITUDE(x[p]));
  return double_of(largest & 0x7ffL << 52);
}

/* y = factor × (M D + cK) x; or, given the nodes' `weights`, factor × the preconditioner for M + cK.
 * D is the diagonal `damping`, or the identity if that is null. `work` holds three vectors. */
void act(const struct data *d, long count, long size, double factor, double c,
         const real *restrict weights, const double *restrict damping, const double *restrict x,
         double *restrict y, real *restrict work) {
  FLUSH_SUBNORMALS;
  const double scale = magnitude(size, x), down = 1 / scale, up = factor * scale;
  real *in = work, *out = work + size, *massed = damping ? work + 2 * size : in;
  for (long p = 0; p < size; p++) in[p] = down * x[p] * (weights ? weights[p] : 1), out[p] = 0;
  if (damping) for (long p = 0; p < size; p++) massed[p] = down * damping[p] * x[p];
  if (weights)
    precondition(d, count, c, 0, in, out);
  else
    apply(d, count, massed, c, in, out);
  for (long p = 0; p < size; p++) y[p] = up * out[p] * (weights ? weights[p] : 1);
  KEEP_SUBNORMALS;
}
