/* Choosing the cells around some nodes. `dofs` is [cell][width]. */
#define EACH(i, n) for (long i = 0; i < (n); i++)

/* Each cell's largest `reach`, at any node, is handed to its first `corners` nodes. */
void touch(long cells, long width, long corners, const int *dofs, const float *seeds,
           const float *lengths, char *chosen, float *reach) {
  EACH(cell, cells) {
    const int *own = dofs + cell * width;
    float most = 0;
    EACH(i, width) most = seeds[own[i]] > most ? seeds[own[i]] : most;
    chosen[cell] = most > 0;
    const float left = most - lengths[cell];
    if (left > 0) EACH(i, corners) if (left > reach[own[i]]) reach[own[i]] = left;
  }
}

/* A cell is chosen if a corner has some reach, and hands on what its length leaves of that.
 * Sweeps go on until nothing changes, so the order of the cells does not count. */
void spread(long cells, long corners, const int *dofs, const float *lengths, char *chosen,
            float *reach) {
  for (long sweep = 0, changed = 1; changed; sweep++) {
    changed = 0;
    EACH(k, cells) {
      const long cell = sweep % 2 ? cells - 1 - k : k;
      const int *own = dofs + cell * corners;
      float most = 0;
      EACH(i, corners) most = reach[own[i]] > most ? reach[own[i]] : most;
      if (!(most > 0)) continue;
      chosen[cell] = 1;
      const float left = most - lengths[cell];
      if (left > 0) EACH(i, corners) if (left > reach[own[i]]) reach[own[i]] = left, changed = 1;
    }
  }
}

/* Adds 1 to each node of these cells. */
void count(long cells, const long *which, long width, const int *dofs, float *counts) {
  EACH(k, cells) EACH(i, width) counts[dofs[which[k] * width + i]]++;
}
