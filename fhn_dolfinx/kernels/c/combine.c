/* out[i] = sum over j of weights[i][j] * levels[slots[j]], in one pass over the levels.
 * BLAS is several times slower at this shape, because it copies its operands first. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define MAX_LEVELS 6

INLINE void combine_fixed(int rows, int count, long size, long stride,
                          const double *restrict weights, const long *slots,
                          const double *restrict levels, double *restrict out) {
  const double *level[MAX_LEVELS];
  UNROLLED(j, count) level[j] = levels + slots[j] * stride;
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
  if (rows == r && count == c) combine_fixed(r, c, size, stride, weights, slots, levels, out);
#define CASES(r) CASE(r, 1) CASE(r, 2) CASE(r, 3) CASE(r, 4) CASE(r, 5) CASE(r, 6)

void combine(long rows, long count, long size, long stride, const double *weights,
             const long *slots, const double *levels, double *out) {
  CASES(1) CASES(2) CASES(3)
}

/* Of d = |state − sum|, out[3][fields] takes the largest; and, given `kinks`, Σ d and Σ d².
 * Up to `pardon` × kinks of d counts by `share` only. */
INLINE void distance_fixed(int count, long owned, long stride, long fields, const double *weights,
                           const long *slots, const double *levels, const double *state,
                           const double *kinks, double pardon, double share, double *out) {
  const double *level[MAX_LEVELS];
  UNROLLED(j, count) level[j] = levels + slots[j] * stride;
  long largest = 0;
  double sum = 0, squares = 0;
#pragma omp simd reduction(max : largest) reduction(+ : sum, squares)
  for (long p = 0; p < owned; p++) {
    double d = state[p];
    UNROLLED(j, count) d -= weights[j] * level[j][p];
    d = __builtin_fabs(d);
    if (kinks) d = d - pardon * kinks[p] > share * d ? d - pardon * kinks[p] : share * d;
    RAISE(largest, MAGNITUDE(d));
    if (kinks) d = d > 1e-150 ? d : 0, sum += d, squares += d * d; /* no slow subnormals */
  }
  out[0] = double_of(largest), out[fields] = sum, out[2 * fields] = squares;
}

#define DISTANCE(c, kinks) \
  distance_fixed(c, owned, stride, fields, weights, slots, levels, state, kinks, pardon, \
                 share, out + f)
#define COUNT(c) if (count == c) kinks ? DISTANCE(c, kinks + f * size) : DISTANCE(c, 0);

void distances(long fields, long count, long owned, long size, long stride, const double *weights,
               const long *slots, const double *levels, const double *state, double *out,
               const double *kinks, double pardon, double share) {
  for (long f = 0; f < fields; f++, levels += size, state += size) {
    COUNT(0) COUNT(1) COUNT(2) COUNT(3) COUNT(4) COUNT(5) COUNT(6)
  }
}

/* out[4][fields]: the largest |state − sum| for each of four rows of weights, in one pass. */
INLINE void several_fixed(int count, long owned, long stride, long fields,
                          const double *restrict weights, const long *slots, const double *levels,
                          const double *state, double *out) {
  const double *level[MAX_LEVELS];
  UNROLLED(j, count) level[j] = levels + slots[j] * stride;
  long a = 0, b = 0, c = 0, d = 0;
#pragma omp simd reduction(max : a, b, c, d)
  for (long p = 0; p < owned; p++) {
    double x = state[p], y = x, z = x, w = x;
    UNROLLED(j, count) {
      x -= weights[j] * level[j][p], y -= weights[count + j] * level[j][p];
      z -= weights[2 * count + j] * level[j][p], w -= weights[3 * count + j] * level[j][p];
    }
    RAISE(a, MAGNITUDE(x)) RAISE(b, MAGNITUDE(y)) RAISE(c, MAGNITUDE(z)) RAISE(d, MAGNITUDE(w))
  }
  out[0] = double_of(a), out[fields] = double_of(b);
  out[2 * fields] = double_of(c), out[3 * fields] = double_of(d);
}

#define SEVERAL(c) \
  if (count == c) several_fixed(c, owned, fields * size, fields, weights, slots, levels, state, out + f);

void several_distances(long fields, long count, long owned, long size, const double *weights,
                       const long *slots, const double *levels, const double *state, double *out) {
  for (long f = 0; f < fields; f++, levels += size, state += size) {
    SEVERAL(1) SEVERAL(2) SEVERAL(3) SEVERAL(4) SEVERAL(5) SEVERAL(6)
  }
}

/* Between a double's bits and an integer in the same order, in either direction. */
INLINE long ordered(long bits) { return bits < 0 ? bits ^ __LONG_MAX__ : bits; }

/* out[3][fields]: the largest of state, of −state, and of |state − last|. */
void extents(long fields, long size, const double *state, const double *last, long *out) {
  for (long f = 0; f < fields; f++, state += size, last += size) {
    long highest = ordered(bits_of(-__DBL_MAX__)), lowest = highest, change = 0;
    for (long p = 0; p < size; p++) {
      const long value = ordered(bits_of(state[p]));
      RAISE(highest, value);
      RAISE(lowest, ~value);
      RAISE(change, MAGNITUDE(state[p] - last[p]));
    }
    out[f] = ordered(highest), out[fields + f] = ordered(lowest), out[2 * fields + f] = change;
  }
}
