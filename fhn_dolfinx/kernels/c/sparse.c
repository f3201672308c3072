/* M and K by rows, in slices of SLICE rows that are padded to one length (SELL).
 *
 * Slice s has its entries from starts[s] on, as [entry][row]. A row's first is on the diagonal.
 */
INLINE lanes pick(const real *vector, const int *columns) {
  lanes values;
  UNROLLED(l, LANES) values[l] = vector[columns[l]];
  return values;
}

INLINE void apply_rows(const struct data *d, long rows, int same, const real *massed, real c,
                       const real *diffused, real *out) {
  for (long row = 0; row < rows; row += LANES) {
    const long first = d->starts[row / SLICE] + row % SLICE, end = d->starts[row / SLICE + 1];
    lanes mass = {0}, stiffness = {0};
    if (COLLOCATED) mass = *(const lanes *)(d->mass + first) * load_lanes(massed + row, rows - row);
    for (long at = first; at < end; at += SLICE) {
      const lanes values = pick(diffused, d->columns + at);
      stiffness += *(const lanes *)(d->stiffness + at) * values;
      if (!COLLOCATED)
        mass += *(const lanes *)(d->mass + at) * (same ? values : pick(massed, d->columns + at));
    }
    store_lanes(out + row, rows - row, load_lanes(out + row, rows - row) + mass + c * stiffness);
  }
}

/* out += M massed + c K diffused */
static void product(const struct data *d, long rows, const real *massed, real c,
                    const real *diffused, real *out) {
  if (massed == diffused) apply_rows(d, rows, 1, massed, c, massed, out);
  else apply_rows(d, rows, 0, massed, c, diffused, out);
}
