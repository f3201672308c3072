/* The load of pointwise rates: gather, evaluate at the points, apply the rates, test, scatter.
 *
 * Generated before this text: `rates`, of INPUTS fields and then COEFFICIENTS; and the rows of the
 * arrays that inputs and outputs belong to. Inputs from `first` come before those from `second`.
 */
void load(const struct data *d, long batches, long size, double scale,
          const double *restrict constants, const double *first, const double *second,
          double *out) {
  lanes *const inputs = (lanes *)d->work, *const outputs = inputs + INPUTS * POINTS;
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    const double *coefficients = d->coefficients + batch * COEFFICIENTS * POINTS * LANES;
    EACH(k, INPUTS) {
      const double *row = (k < FIRST_INPUTS ? first : second) + input_rows[k] * size;
      evaluate(d, row, dofs, inputs + k * POINTS);
    }
#pragma GCC ivdep
    EACH(p, POINTS * LANES) {
      double in[INPUTS + COEFFICIENTS + 1], rate[OUTPUTS];
      ALL(k, INPUTS) in[k] = ((const double *)(inputs + k * POINTS))[p];
      ALL(k, COEFFICIENTS) in[INPUTS + k] = coefficients[k * POINTS * LANES + p];
      rates(in, constants, rate);
      ALL(k, OUTPUTS) ((double *)(outputs + k * POINTS))[p] = scale * rate[k];
    }
    EACH(k, OUTPUTS) {
      EACH(q, POINTS) outputs[k * POINTS + q] *= weight(d, batch, q);
      integrate(d, outputs + k * POINTS, dofs, out + output_rows[k] * size);
    }
  }
}
