/* Choosing the cells around some nodes. `dofs` is [cell][width], with the corners first. */
#define EACH(i, n) for (long i = 0; i < (n); i++)

/* A cell takes the largest `reach` of its nodes, and hands what its length leaves of that to its
 * corners, until nothing changes. So the order does not count.
 * The cells at a node are around[first[node]…]. `queue` is a ring, with room for all nodes and one more. */
void spread(long nodes, long width, long corners, const int *dofs, const long *first,
            const int *around, const float *lengths, int *queue, char *is_queued, float *reach,
            float *taken) {
  long head = 0, waiting = 0;
  EACH(node, nodes) if (reach[node] > 0) queue[waiting++] = node, is_queued[node] = 1;
  for (; waiting; waiting--, head = head < nodes ? head + 1 : 0) {
    const int node = queue[head];
    const float given = reach[node];
    is_queued[node] = 0;
    for (long k = first[node]; k < first[node + 1]; k++) {
      const long cell = around[k];
      if (given <= taken[cell]) continue;
      taken[cell] = given;
      const float left = given - lengths[cell];
      if (left > 0) EACH(i, corners) {
        const int corner = dofs[cell * width + i];
        if (left <= reach[corner]) continue;
        reach[corner] = left;
        if (!is_queued[corner]) queue[(head + waiting++) % (nodes + 1)] = corner, is_queued[corner] = 1;
      }
    }
  }
}

/* Lists the cells at each node, from around[next[node]] on. */
void find_cells(long cells, long width, const int *dofs, long *next, int *around) {
  EACH(cell, cells) EACH(i, width) around[next[dofs[cell * width + i]]++] = cell;
}

/* Adds 1 to each node of these cells. */
void count(long cells, const long *which, long width, const int *dofs, float *counts) {
  EACH(k, cells) EACH(i, width) counts[dofs[which[k] * width + i]]++;
}
