/* SIMD vectors of `real`. REGISTER, the bytes in one, comes from the compiler's command line. */
#define INLINE static inline __attribute__((always_inline))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") EACH(i, n)
#define LANES (REGISTER / (int)sizeof(real))

typedef real lanes __attribute__((vector_size(REGISTER), aligned(REGISTER), may_alias));
typedef real unaligned __attribute__((vector_size(REGISTER), aligned(sizeof(real)), may_alias));

/* Of `count` entries, which may be fewer than LANES. The last one then fills the other lanes. */
INLINE lanes load_lanes(const real *from, long count) {
  if (__builtin_expect(count >= LANES, 1)) return *(const unaligned *)from;
  lanes values;
  EACH(l, LANES) values[l] = from[l < count ? l : count - 1];
  return values;
}

INLINE void store_lanes(real *to, long count, lanes values) {
  if (__builtin_expect(count >= LANES, 1)) *(unaligned *)to = values;
  else EACH(l, count) to[l] = values[l];
}
