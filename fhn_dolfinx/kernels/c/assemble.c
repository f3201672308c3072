/* Making the rows of sparse.c: from linear simplices, and from other such rows. */
#define EACH(i, n) for (long i = 0; i < (n); i++)
#define AT(starts, row, entry) ((starts)[(row) / SLICE] + (entry) * SLICE + (row) % SLICE)
#define CORNERS (DIM + 1)
#define ENTRIES (DIM * (DIM + 1) / 2)

/* Spare entries are zeros on the diagonal, so that no NaN comes in from afar. */
static void pad(const long *starts, long row, int *columns) {
  for (long at = AT(starts, row, 0); at < starts[row / SLICE + 1]; at += SLICE) columns[at] = row;
}

/* Counts each row's entries in `lengths`. Given `starts`, it also sums them. `entry_of` is all −1. */
void assemble(long rows, const int *dofs, const long *first, const int *around, int *entry_of,
              int *lengths, const long *starts, int *columns, double *mass, double *stiffness,
              const double *measure, const double *metric, const double *unit_mass,
              const double *unit_stiffness) {
  EACH(row, rows) {
    int length = 1;
    entry_of[row] = 0;
    if (starts) pad(starts, row, columns);
    for (long k = first[row]; k < first[row + 1]; k++) {
      const long cell = around[k] / CORNERS, i = around[k] % CORNERS;
      EACH(j, CORNERS) {
        const int column = dofs[cell * CORNERS + j];
        if (entry_of[column] < 0) entry_of[column] = length++;
        if (!starts) continue;
        const long at = AT(starts, row, entry_of[column]), pair = i * CORNERS + j;
        columns[at] = column, mass[at] += measure[cell] * unit_mass[pair];
        EACH(e, ENTRIES) stiffness[at] += metric[cell * ENTRIES + e] * unit_stiffness[pair * ENTRIES + e];
      }
    }
    lengths[row] = length, entry_of[row] = -1;
    for (long k = first[row]; k < first[row + 1]; k++)
      EACH(j, CORNERS) entry_of[dofs[around[k] / CORNERS * CORNERS + j]] = -1;
  }
}

/* Row i becomes old row nodes[i], without the columns that have no new number. */
void select_rows(long rows, const long *nodes, const int *numbers, const int *lengths,
                 const long *old_starts, const int *old_columns, const double *old_mass,
                 const double *old_stiffness, const long *starts, int *columns, double *mass,
                 double *stiffness) {
  EACH(row, rows) pad(starts, row, columns);
  EACH(row, rows) EACH(entry, lengths[row]) {
    const long from = AT(old_starts, nodes[row], entry), to = AT(starts, row, entry);
    if (numbers[old_columns[from]] < 0) continue;
    columns[to] = numbers[old_columns[from]];
    mass[to] = old_mass[from], stiffness[to] = old_stiffness[from];
  }
}
