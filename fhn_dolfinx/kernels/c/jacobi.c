/* Jacobi's preconditioner, for sparse.c. Given an `inverse_scale` for each node, c is
 * multiplied by that. */
static void precondition(const struct data *d, long rows, real c, const real *inverse_scale,
                         const real *restrict residual, real *restrict out) {
  for (long p = 0; p < rows; p++) {
    const real own_c = inverse_scale ? c * inverse_scale[p] : c;
    out[p] += residual[p] * d->inverse_mass[p] / (1 + own_c * d->ratio[p]);
  }
}
