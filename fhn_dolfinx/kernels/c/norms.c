/* Norms of states and of their differences in time, each in one pass. It follows bits.h. */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)

/* Of d = |state − sum|, out[3][fields] takes the largest; and, given `kinks`, Σ d and Σ d².
 * Up to `factor` × kinks of d counts by `share` only. */
INLINE void distance_fixed(int count, long owned, long offset, long fields, const double *weights,
                           const double *const *levels, const double *state,
                           const double *kinks, double factor, double share, double *out) {
  const double *level[MOST_LEVELS];
  UNROLLED(j, count) level[j] = levels[j] + offset;
  long largest = 0;
  double sum = 0, squares = 0;
#pragma omp simd reduction(max : largest) reduction(+ : sum, squares)
  for (long p = 0; p < owned; p++) {
    double d = state[p];
    UNROLLED(j, count) d -= weights[j] * level[j][p];
    d = __builtin_fabs(d);
    if (kinks) d = d - factor * kinks[p] > share * d ? d - factor * kinks[p] : share * d;
    RAISE(largest, MAGNITUDE(d));
    if (kinks) d = d > 1e-150 ? d : 0, sum += d, squares += d * d; /* no slow subnormals */
  }
  out[0] = double_of(largest), out[fields] = sum, out[2 * fields] = squares;
}

#define DISTANCE(c, kinks) \
  distance_fixed(c, owned, f * size, fields, weights, levels, state, kinks, factor, share, out + f)
#define COUNT(c) if (count == c) kinks ? DISTANCE(c, kinks + f * size) : DISTANCE(c, 0);

void distances(long fields, long count, long owned, long size, const double *weights,
               const double *const *levels, const double *state, double *out,
               const double *kinks, double factor, double share) {
  for (long f = 0; f < fields; f++, state += size) {
    COUNT(0) COUNT(1) COUNT(2) COUNT(3) COUNT(4) COUNT(5) COUNT(6)
  }
}

/* out[4][fields]: the largest |state − sum| for each of four rows of weights, in one pass. */
INLINE void several_fixed(int count, long owned, long offset, long fields,
                          const double *restrict weights, const double *const *levels,
                          const double *state, double *out) {
  const double *level[MOST_LEVELS];
  UNROLLED(j, count) level[j] = levels[j] + offset;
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
  if (count == c) several_fixed(c, owned, f * size, fields, weights, levels, state, out + f);

void several_distances(long fields, long count, long owned, long size, const double *weights,
                       const double *const *levels, const double *state, double *out) {
  for (long f = 0; f < fields; f++, state += size) {
    SEVERAL(1) SEVERAL(2) SEVERAL(3) SEVERAL(4) SEVERAL(5) SEVERAL(6)
  }
}

/* Between a double's bits and an integer in the same order, in either direction. */
INLINE long ordered(long bits) { return bits < 0 ? bits ^ __LONG_MAX__ : bits; }

/* out[3][fields]: the largest of state, of −state, and of |state − last|. */
void extents(long fields, long size, const double *state, const double *last, double *out) {
  for (long f = 0; f < fields; f++, state += size, last += size) {
    long highest = ordered(bits_of(-__DBL_MAX__)), lowest = highest, change = 0;
    for (long p = 0; p < size; p++) {
      const long value = ordered(bits_of(state[p]));
      RAISE(highest, value);
      RAISE(lowest, ~value);
      RAISE(change, MAGNITUDE(state[p] - last[p]));
    }
    out[f] = double_of(ordered(highest)), out[fields + f] = double_of(ordered(lowest));
    out[2 * fields + f] = double_of(change);
  }
}
