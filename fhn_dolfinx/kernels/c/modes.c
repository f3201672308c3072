/* Each cell solves M + cK for its share of the residual, in the eigenbasis of a typical cell, where
 * its matrix is nearly diagonal. The shares of the solutions are summed.
 *
 * A share is the cell's measure, over that of all cells around the node. The caller divides by the
 * latter. Given an `inverse_scale` for each node, a cell's c is multiplied by that.
 */
static void precondition(const struct data *d, long batches, real c, const real *inverse_scale,
                         const real *residual, real *out) {
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    const lanes *mean = (const lanes *)d->mean + batch * (ENTRIES + 1);
    lanes nodal[NODES], modal[NODES], metric[ENTRIES];
    const lanes own_c = c * cell_factor(inverse_scale, dofs);
    UNROLLED(e, ENTRIES) metric[e] = own_c * mean[e];
    gather(residual, dofs, nodal);
    transform(d->to_modes, AXIS_NODES, AXIS_NODES, nodal, modal);
    EACH(i, NODES) {
      lanes diagonal = 1 - (lanes){0};
      UNROLLED(e, ENTRIES) diagonal += d->spectrum[i * ENTRIES + e] * metric[e];
      modal[i] *= mean[ENTRIES] / diagonal;
    }
    transform(d->from_modes, AXIS_NODES, AXIS_NODES, modal, nodal);
    scatter(nodal, dofs, out);
  }
}
