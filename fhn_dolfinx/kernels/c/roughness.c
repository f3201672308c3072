/* How far each node is from a polynomial in time, in errors that are allowed. It follows bits.h.
 *
 * weights[2][count] make two differences of the levels. For each, `out` takes the largest over the
 * fields. Given `nodes`, only those are measured. Up to `factor` × kinks counts only by its `share`.
 */
#define CHUNK 512

static inline __attribute__((always_inline)) void
measure_chunk(int count, long start, long length, const long *nodes, const double *const *levels,
              long offset, const double *weights, double scale, const double *kinks, double factor,
              double share, long *restrict high, long *restrict low) {
  const double *level[MOST_LEVELS];
  for (int j = 0; j < count; j++) level[j] = levels[j] + offset;
#pragma omp simd
  for (long k = 0; k < length; k++) {
    const long p = nodes ? nodes[start + k] : start + k;
    double a = 0, b = 0;
    _Pragma("GCC unroll 6") for (int j = 0; j < count; j++)
      a += weights[j] * level[j][p], b += weights[count + j] * level[j][p];
    a = __builtin_fabs(a), b = __builtin_fabs(b);
    if (kinks) {
      const double let_go = factor * kinks[offset + p];
      a = a - let_go > share * a ? a - let_go : share * a;
      b = b - let_go > share * b ? b - let_go : share * b;
    }
    RAISE(high[k], MAGNITUDE(scale * a));
    RAISE(low[k], MAGNITUDE(scale * b));
  }
}

#define CALL(c, nodes, kinks) \
  measure_chunk(c, start, length, nodes, levels, f * size, weights, scales[f], kinks, factor, share, high, low)
#define MEASURE(c) \
  if (count == c) nodes ? CALL(c, nodes, 0) : kinks ? CALL(c, 0, kinks) : CALL(c, 0, 0);

void roughness(long fields, long count, long size, long measured, const long *nodes,
               const double *const *levels, const double *weights, const double *scales,
               float *out, const double *kinks, double factor, double share) {
  for (long start = 0; start < measured; start += CHUNK) {
    const long length = measured - start < CHUNK ? measured - start : CHUNK;
    long high[CHUNK] = {0}, low[CHUNK] = {0};
    for (long f = 0; f < fields; f++) if (scales[f]) {
      MEASURE(2) MEASURE(3) MEASURE(4) MEASURE(5) MEASURE(6)
    }
    for (long k = 0; k < length; k++) { /* a NaN becomes large */
      const double a = double_of(high[k]), b = double_of(low[k]);
      out[start + k] = a < 1e30 ? a : 1e30, out[measured + start + k] = b < 1e30 ? b : 1e30;
    }
  }
}

/* outs[i][field][k] = Σ weights[i][j] levels[j][field][nodes[k]], for each of the `sums`.
 * Without `nodes` it takes all of them, and an output may then be one of the levels. */
void combine_levels(long fields, long count, long size, long length, const long *nodes,
                    const double *const *levels, long sums, const double *weights,
                    double *const *outs) {
  for (long f = 0; f < fields; f++) for (long start = 0; start < length; start += CHUNK) {
    const long n = length - start < CHUNK ? length - start : CHUNK;
    double values[MOST_LEVELS][CHUNK];
    for (long j = 0; j < count; j++) for (long k = 0; k < n; k++)
      values[j][k] = levels[j][f * size + (nodes ? nodes[start + k] : start + k)];
    for (long i = 0; i < sums; i++) {
      double *restrict out = outs[i] + f * length + start;
      for (long k = 0; k < n; k++) out[k] = weights[i * count] * values[0][k];
      for (long j = 1; j < count; j++) for (long k = 0; k < n; k++)
        out[k] += weights[i * count + j] * values[j][k];
    }
  }
}
