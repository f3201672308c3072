/* What the functions that c_text.py writes need. It follows lanes.h, with doubles. */
#include <math.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* glibc has SIMD versions of these, but declares them only under -ffast-math. */
#define SIMD __attribute__((simd("notinbranch"), const))
SIMD double exp(double), log(double), sin(double), cos(double), pow(double, double);
#if __GLIBC_PREREQ(2, 35)
SIMD double tanh(double), sinh(double), cosh(double), atan(double), erf(double);
#endif
#endif

#define APART static __attribute__((noinline))
#define LONG APART __attribute__((optimize("O1", "expensive-optimizations")))
#define FORMULAS(name, ...) \
  void name(const lanes *restrict in, const double *restrict constants, lanes *restrict out, \
            ##__VA_ARGS__)
#define VALUE __attribute__((unused)) const lanes /* a `choose` may repeat a comparison */
#define ALIKE(x) ((x) - (lanes){0})

typedef long mask __attribute__((vector_size(REGISTER), aligned(REGISTER), may_alias));
typedef unsigned long bits __attribute__((vector_size(REGISTER)));

#define choose(condition, a, b) ((lanes)(((condition) & (mask)(a)) | (~(condition) & (mask)(b))))
#define truth(condition) ((lanes)((condition) & (mask)ALIKE(1.0)))
#define absolute(x) ((lanes)((mask)(x) & __LONG_MAX__))

INLINE int any(mask condition) {
#if REGISTER == 32 && defined(__AVX__)
  return __builtin_ia32_movmskpd256((lanes)condition) != 0;
#elif REGISTER == 64 && defined(__AVX512DQ__) && !defined(__clang__)
  typedef long long words __attribute__((vector_size(REGISTER)));
  return __builtin_ia32_cvtq2mask512((words)condition) != 0;
#else
  long all = 0;
  UNROLLED(l, LANES) all |= condition[l];
  return all != 0;
#endif
}

#define EACH_LANE(call)                    \
  {                                        \
    double a[LANES], b[LANES], out[LANES]; \
    *(unaligned *)a = x, *(unaligned *)b = y; \
    _Pragma("omp simd") EACH(l, LANES) out[l] = call; \
    return *(unaligned *)out;              \
  }
#define OF_ONE(name) static inline __attribute__((const)) lanes each_##name(lanes x) { \
    const lanes y = x; EACH_LANE(name(a[l])) }
#define OF_TWO(name) static inline __attribute__((const)) lanes each_##name(lanes x, lanes y) \
    EACH_LANE(name(a[l], b[l]))

OF_ONE(sqrt) OF_ONE(floor) OF_ONE(erf)
OF_ONE(sin) OF_ONE(cos) OF_ONE(tan) OF_ONE(asin) OF_ONE(acos) OF_ONE(atan)
OF_ONE(sinh) OF_ONE(cosh) OF_ONE(tanh)
OF_TWO(pow) OF_TWO(atan2)

/* Cell models spend a third of their time in these two. glibc's are calls that gather from tables,
 * and take twice as long. Both are good to two units in the last place. */
#define SHIFT 0x1.8p52 /* adding it leaves a whole number in the last bits */
#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33

APART __attribute__((cold)) lanes unusual_exp(lanes x) { const lanes y = x; EACH_LANE(exp(a[l])) }
APART __attribute__((cold)) lanes unusual_log(lanes x) { const lanes y = x; EACH_LANE(log(a[l])) }

INLINE lanes each_exp(lanes x) {
  const mask usual = absolute(x) < 708;
  const lanes shifted = x * M_LOG2E + SHIFT, n = shifted - SHIFT;
  const lanes r = x - n * LN2_HIGH - n * LN2_LOW, r2 = r * r, r4 = r2 * r2;
  const lanes low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  const lanes middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  const lanes high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  const lanes series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
  const lanes result = (lanes)((mask)series + ((mask)shifted << 52));
  return __builtin_expect(any(~usual), 0) ? choose(usual, result, unusual_exp(x)) : result;
}

INLINE lanes each_log(lanes x) {
  const mask usual = (x >= __DBL_MIN__) & (x < INFINITY);
  /* x = 2ⁿ m, with m from √½ to √2; and log m = 2 atanh s. */
  const bits biased = (bits)x + (0x3ffUL << 52) - (bits)ALIKE(M_SQRT1_2);
  const lanes n = (lanes)(biased >> 52 | (bits)ALIKE(0x1p52)) - (0x1p52 + 1023);
  const lanes m = (lanes)((bits)x - (biased & 0x7ffUL << 52) + (0x3ffUL << 52));
  const lanes s = (m - 1) / (m + 1), z = s * s, z2 = z * z, z4 = z2 * z2;
  const lanes low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
  const lanes high = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
  const lanes series = s * z * (low + z4 * (high + z4 * (2. / 19)));
  const lanes result = n * LN2_HIGH + (2 * s + (series + n * LN2_LOW));
  return __builtin_expect(any(~usual), 0) ? choose(usual, result, unusual_log(x)) : result;
}

/* Of LANES × LANES entries. The compiler finds the shuffles. */
INLINE void transpose(const lanes *rows, lanes *out) {
  UNROLLED(k, LANES) {
    lanes column;
    UNROLLED(l, LANES) column[l] = rows[l][k];
    out[k] = column;
  }
}
