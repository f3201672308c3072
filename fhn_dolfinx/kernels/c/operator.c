/* Products with M and K, without a matrix.
 *
 * The metric is |J| J⁺ D J⁺ᵀ, by its upper triangle: one for each cell if UNIFORM, else one for
 * each point. On a simplex, gradients are held as GRADIENTS coefficients of an orthonormal basis.
 */
#define ENTRIES (DIM * (DIM + 1) / 2)

INLINE void apply_metric(const struct data *d, long batch, real c, lanes flux[DIM][GRADIENTS]) {
  const lanes *metrics = (const lanes *)d->metric + batch * ENTRIES * (UNIFORM ? 1 : GRADIENTS);
  EACH(q, GRADIENTS) {
    const lanes *entry = metrics + (UNIFORM ? 0 : q * ENTRIES);
    lanes gradient[DIM], sum[DIM];
    UNROLLED(a, DIM) {
      gradient[a] = flux[a][q] * (TENSOR ? c * d->weights[q] : c);
      sum[a] = (lanes){0};
    }
    UNROLLED(a, DIM) UNROLLED(b, DIM) {
      const int low = a < b ? a : b, high = a + b - low;
      sum[a] += entry[low * DIM - low * (low + 1) / 2 + high] * gradient[b];
    }
    UNROLLED(a, DIM) flux[a][q] = sum[a];
  }
}

/* For a preconditioner: what a factor at each node, if there is one, comes to in a cell. */
INLINE lanes cell_factor(const real *inverse_scale, const int *dofs) {
  lanes factor = 1 - (lanes){0};
  if (inverse_scale) UNROLLED(l, LANES) {
    const real first = inverse_scale[dofs[l]], last = inverse_scale[dofs[(NODES - 1) * LANES + l]];
    factor[l] = MAX(first, last);
  }
  return factor;
}

/* out += M massed + c K diffused */
static void product(const struct data *d, long batches, const real *massed, real c,
                    const real *diffused, real *out) {
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    lanes flux[DIM][GRADIENTS];
#if TENSOR
    lanes values[POINTS], sum[POINTS];
    evaluate(d, massed, dofs, values);
    EACH(q, POINTS) sum[q] = values[q] * weight(d, batch, q);
    if (c != 0) {
      const int n = AXIS_POINTS, before[] = {1, n, n * n};
      if (diffused != massed) evaluate(d, diffused, dofs, values);
      UNROLLED(a, DIM)
        contract(d->to_gradients, n, n, before[a], before[DIM - 1 - a], 0, values, flux[a]);
      apply_metric(d, batch, c, flux);
      UNROLLED(a, DIM)
        contract(d->from_gradients, n, n, before[a], before[DIM - 1 - a], 1, flux[a], sum);
    }
    integrate(d, sum, dofs, out);
#else
    lanes nodal[NODES], sum[NODES];
    gather(massed, dofs, nodal);
    if (AFFINE) {
      transform(d->mass, NODES, NODES, nodal, sum);
      EACH(i, NODES) sum[i] *= ((const lanes *)d->measure)[batch];
    } else {
      lanes values[POINTS];
      transform(d->to_points, POINTS, NODES, nodal, values);
      EACH(q, POINTS) values[q] *= weight(d, batch, q);
      transform(d->to_nodes, NODES, POINTS, values, sum);
    }
    if (c != 0) {
      if (diffused != massed) gather(diffused, dofs, nodal);
      contract(d->to_gradients, DIM * GRADIENTS, NODES, 1, 1, 0, nodal, (lanes *)flux);
      apply_metric(d, batch, c, flux);
      contract(d->from_gradients, NODES, DIM * GRADIENTS, 1, 1, 1, (lanes *)flux, sum);
    }
    scatter(sum, dofs, out);
#endif
  }
}
