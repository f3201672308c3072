/* The load of pointwise rates: gather, evaluate at the points, apply the rates, test, scatter.
 *
 * Generated before this text: RATES, the statements that turn INPUT(k), CONSTANT(k) and
 * COEFFICIENT(k) into OUTPUT(k); and the rows of the arrays that inputs and outputs belong to.
 * Inputs from `first` come before those from `second`.
 */
#include <math.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* glibc has SIMD versions of these, but declares them only under -ffast-math. */
#define SIMD __attribute__((simd("notinbranch"), const))
SIMD double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif

INLINE double integer_power(double base, int exponent) {
  return __builtin_powi(base, exponent);
}

INLINE const double *input_row(const double *first, const double *second, long size, int k) {
  return (k < FIRST_INPUTS ? first : second) + input_rows[k] * size;
}

#define CONSTANT(k) constants[k]

#if POINTWISE
#define INPUT(k) input_row(first, second, size, k)[p]
#define OUTPUT(k, value) out[output_rows[k] * size + p] += scale * (value)

void load(const struct data *d, long batches, long size, double scale,
          const double *restrict constants, const double *restrict first,
          const double *restrict second, double *restrict out) {
#pragma GCC ivdep
  for (long p = 0; p < size; p++) { RATES }
}
#else
#define INPUT(k) ((const double *)inputs[k])[p]
#define COEFFICIENT(k) d->coefficients[(batch * COEFFICIENTS + k) * POINTS * LANES + p]
#define OUTPUT(k, value) ((double *)outputs[k])[p] = scale * (value)

void load(const struct data *d, long batches, long size, double scale,
          const double *restrict constants, const double *first, const double *second,
          double *out) {
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    lanes inputs[MAX(INPUTS, 1)][POINTS], outputs[OUTPUTS][POINTS];
    EACH(k, INPUTS) evaluate(d, input_row(first, second, size, k), dofs, inputs[k]);
#pragma GCC ivdep
    EACH(p, POINTS * LANES) { RATES }
    EACH(k, OUTPUTS) {
      EACH(q, POINTS) outputs[k][q] *= weight(d, batch, q);
      integrate(d, outputs[k], dofs, out + output_rows[k] * size);
    }
  }
}
#endif
