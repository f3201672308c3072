/* Walking between nodes and cells. `dofs` is [cell][width], with the corners first. */
#define EACH(i, n) for (long i = 0; i < (n); i++)

/* Lists the places in `dofs` of each node, from around[next[node]] on. */
void find_places(long places, const int *dofs, long *next, int *around) {
  EACH(place, places) around[next[dofs[place]]++] = place;
}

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

/* Adds 1 to each node of these cells. */
void count_cells(long cells, const long *which, long width, const int *dofs, float *counts) {
  EACH(k, cells) EACH(i, width) counts[dofs[which[k] * width + i]]++;
}

/* Arrays are [batch][width][lanes], and a slot is a batch × lanes + a lane. Slot k takes the old
 * slots[k], or zeros if that is −1. Nodes get their new `numbers`. */
#define PACK(name, type, value)                                                               \
  void name(long batches, long width, long lanes, const long *slots, const int *numbers,      \
            const type *old, type *packed) {                                                  \
    const int shift = __builtin_ctzl(lanes);                                                  \
    EACH(batch, batches) EACH(lane, lanes) {                                                  \
      const long slot = slots[batch * lanes + lane];                                          \
      const type *from = old + (slot >> shift) * width * lanes + (slot & (lanes - 1));        \
      type *to = packed + batch * width * lanes + lane;                                       \
      EACH(i, width) to[i * lanes] = slot < 0 ? 0 : value;                                    \
    }                                                                                         \
  }
PACK(pack_int32, int, numbers[from[i * lanes]])
PACK(pack_float32, float, from[i * lanes])
PACK(pack_float64, double, from[i * lanes])
