#define EACH(i, n) for (long i = 0; i < (n); i++)

/* Arrays are [batch][width][lanes], and a slot is a batch × lanes + a lane. Slot k takes the old
 * slots[k], or zeros if that is −1. Nodes get their new `numbers`. */
#define PACK(name, type, value)                                                               \
  void name(long batches, long width, long lanes, const long *slots, const int *numbers,      \
            const type *old, type *packed) {                                                  \
    const int shift = __builtin_ctzl(lanes);                                                  \
    EACH(batch, batches) EACH(lane, lanes) {                                                  \
      const long slot = slots[batch * lanes + lane];                                          \
      const type *from = old + (slot >> shift) * width * lanes + (slot & lanes - 1);          \
      type *to = packed + batch * width * lanes + lane;                                       \
      EACH(i, width) to[i * lanes] = slot < 0 ? 0 : value;                                    \
    }                                                                                         \
  }
PACK(pack_int32, int, numbers[from[i * lanes]])
PACK(pack_float32, float, from[i * lanes])
PACK(pack_float64, double, from[i * lanes])
