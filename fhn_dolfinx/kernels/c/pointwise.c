/* `formulas`, of INPUTS and with OUTPUTS, at `size` points. Arrays are [row][size]. */
void evaluate_formulas(long size, const double *constants, const double *inputs, double *outputs) {
  for (long p = 0; p < size; p += LANES) {
    lanes in[INPUTS + 1], out[OUTPUTS + 1];
    EACH(k, INPUTS) in[k] = load_lanes(inputs + k * size + p, size - p);
    formulas(in, constants, out);
    EACH(k, OUTPUTS) store_lanes(outputs + k * size + p, size - p, out[k]);
  }
}
