/* out[i] = sum over j of weights[i][j] * levels[slots[j]], in one pass over the levels.
 * BLAS is several times slower at this shape, because it copies its operands first. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define MAX_LEVELS 6

INLINE void combine_fixed(int rows, int count, long size, const double *restrict weights,
                          const long *slots, const double *restrict levels, double *restrict out) {
  const double *level[MAX_LEVELS];
  UNROLLED(j, count) level[j] = levels + slots[j] * size;
#pragma GCC ivdep
  for (long p = 0; p < size; p++) {
    UNROLLED(i, rows) {
      double sum = 0;
      UNROLLED(j, count) sum += weights[i * count + j] * level[j][p];
      out[i * size + p] = sum;
    }
  }
}

#define CASE(r, c) \
  if (rows == r && count == c) combine_fixed(r, c, size, weights, slots, levels, out);
#define CASES(r) CASE(r, 1) CASE(r, 2) CASE(r, 3) CASE(r, 4) CASE(r, 5) CASE(r, 6)

void combine(long rows, long count, long size, const double *weights, const long *slots,
             const double *levels, double *out) {
  CASES(1) CASES(2) CASES(3)
}

/* The largest magnitude of state − sum. As integers, magnitudes keep their order, NaN is the
 * largest of all, and the loop is vectorised. */
INLINE long distance_fixed(int count, long size, long stride, const double *weights,
                           const long *slots, const double *levels, const double *state) {
  const double *level[MAX_LEVELS];
  UNROLLED(j, count) level[j] = levels + slots[j] * stride;
  long largest = 0, bits;
  for (long p = 0; p < size; p++) {
    double difference = state[p];
    UNROLLED(j, count) difference -= weights[j] * level[j][p];
    __builtin_memcpy(&bits, &difference, sizeof bits);
    bits &= __LONG_MAX__;
    largest = bits > largest ? bits : largest;
  }
  return largest;
}

#define DISTANCE(c) \
  if (count == c) out[f] = distance_fixed(c, size, fields * size, weights, slots, levels, state);

void distances(long fields, long count, long size, const double *weights, const long *slots,
               const double *levels, const double *state, long *out) {
  for (long f = 0; f < fields; f++, levels += size, state += size) {
    DISTANCE(0) DISTANCE(1) DISTANCE(2) DISTANCE(3) DISTANCE(4) DISTANCE(5) DISTANCE(6)
  }
}
