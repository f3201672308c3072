/* What the cell kernels share. They work on LANES cells at once, one in each SIMD lane.
 *
 * Defined before this text and lanes.h:
 *   DIM, NODES, POINTS      the dimension, and a cell's nodes and collocation points
 *   TENSOR                  whether tables act on one axis at a time (sum factorisation)
 *   AXIS_NODES, AXIS_POINTS the size of a table: one axis if TENSOR, else the whole cell
 *   COLLOCATED              whether the points are the nodes
 *   AFFINE                  whether |J| is one number for each cell
 *   REGISTER, ROWS          bytes in a register, and how many sums fit in the registers
 *   real                    double or float
 *   struct data             the kernel's arrays, by the names that the Python side gives them
 * A table for n inputs and m outputs is stored as [n][m].
 */

INLINE void gather(const real *vector, const int *dofs, lanes *nodal) {
  EACH(i, NODES) {
    lanes value;
    UNROLLED(l, LANES) value[l] = vector[dofs[i * LANES + l]];
    nodal[i] = value;
  }
}

INLINE void scatter(const lanes *nodal, const int *dofs, real *vector) {
  const real *values = (const real *)nodal;
  EACH(i, NODES) UNROLLED(l, LANES) vector[dofs[i * LANES + l]] += values[i * LANES + l];
}

INLINE void contract_rows(const real *table, int rows, int m, int n, int stride, int add,
                          const lanes *in, lanes *out) {
  lanes sums[ROWS];
  UNROLLED(r, rows) sums[r] = add ? out[r * stride] : (lanes){0};
  EACH(k, n) {
    lanes value = in[k * stride];
    UNROLLED(r, rows) sums[r] += table[k * m + r] * value;
  }
  UNROLLED(r, rows) out[r * stride] = sums[r];
}

/* out[outer][m][inner] = table applied to the middle index of in[outer][n][inner]. */
INLINE void contract(const real *table, int m, int n, int outer, int inner, int add,
                     const lanes *in, lanes *out) {
  const int blocks = (m + ROWS - 1) / ROWS, rows = (m + blocks - 1) / blocks;
  const int whole = m / rows * rows;
  EACH(o, outer) EACH(i, inner) {
    const lanes *from = in + o * n * inner + i;
    lanes *to = out + o * m * inner + i;
    for (int r = 0; r < whole; r += rows)
      contract_rows(table + r, rows, m, n, inner, add, from, to + r * inner);
    if (whole < m)
      contract_rows(table + whole, m - whole, m, n, inner, add, from, to + whole * inner);
  }
}

/* A table applied to a whole cell. */
INLINE void transform(const real *table, int m, int n, const lanes *in, lanes *out) {
  if (!TENSOR || DIM == 1) {
    contract(table, m, n, 1, 1, 0, in, out);
  } else if (DIM == 2) {
    lanes first[MAX(NODES, POINTS)];
    contract(table, m, n, 1, n, 0, in, first);
    contract(table, m, n, m, 1, 0, first, out);
  } else {
    lanes first[MAX(NODES, POINTS)], second[MAX(NODES, POINTS)];
    contract(table, m, n, 1, n * n, 0, in, first);
    contract(table, m, n, m, n, 0, first, second);
    contract(table, m, n, m * m, 1, 0, second, out);
  }
}

/* A vector's values at the collocation points. */
INLINE void evaluate(const struct data *d, const real *vector, const int *dofs, lanes *values) {
  lanes nodal[NODES];
  gather(vector, dofs, COLLOCATED ? values : nodal);
  if (!COLLOCATED) transform(d->to_points, AXIS_POINTS, AXIS_NODES, nodal, values);
}

/* Add weighted values at the points, tested against each basis function, to a vector. */
INLINE void integrate(const struct data *d, const lanes *values, const int *dofs, real *vector) {
  lanes nodal[NODES];
  if (!COLLOCATED) transform(d->to_nodes, AXIS_NODES, AXIS_POINTS, values, nodal);
  scatter(COLLOCATED ? values : nodal, dofs, vector);
}

/* The collocation weight times |J|. */
INLINE lanes weight(const struct data *d, long batch, int point) {
  const lanes *measure = (const lanes *)d->measure;
  return d->weights[point] * (AFFINE ? measure[batch] : measure[batch * POINTS + point]);
}
