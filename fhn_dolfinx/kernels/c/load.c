/* The load of pointwise rates: gather, evaluate at the points, apply the rates, test, scatter.
 *
 * Generated before this text: `rates`, of INPUTS fields, COEFFICIENTS, and CHANGING numbers such as
 * the time; and the rows of the arrays that inputs and outputs belong to.
 * Inputs from `first` come before those from `second`.
 */
void load(const struct data *d, long batches, long size, double scale,
          const double *restrict constants, const double *restrict changing,
          const double *first, const double *second, double *out) {
  lanes *const inputs = (lanes *)d->work, *const outputs = inputs + INPUTS * POINTS;
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    const lanes *coefficients = (const lanes *)d->coefficients + batch * COEFFICIENTS * POINTS;
    EACH(k, INPUTS) {
      const double *row = (k < FIRST_INPUTS ? first : second) + input_rows[k] * size;
      evaluate(d, row, dofs, inputs + k * POINTS);
    }
    EACH(q, POINTS) {
      lanes in[INPUTS + COEFFICIENTS + CHANGING], rate[OUTPUTS];
      EACH(k, CHANGING) in[INPUTS + COEFFICIENTS + k] = ALIKE(changing[k]);
      EACH(k, INPUTS) in[k] = inputs[k * POINTS + q];
      EACH(k, COEFFICIENTS) in[INPUTS + k] = coefficients[k * POINTS + q];
      rates(in, constants, rate);
      EACH(k, OUTPUTS) outputs[k * POINTS + q] = scale * weight(d, batch, q) * rate[k];
    }
    EACH(k, OUTPUTS) {
      integrate(d, outputs + k * POINTS, dofs, out + output_rows[k] * size);
    }
  }
}
