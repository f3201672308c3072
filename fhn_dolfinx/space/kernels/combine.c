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
