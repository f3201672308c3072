/* What the functions that c_text.py writes need. */
#include <math.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
/* glibc has SIMD versions of these, but declares them only under -ffast-math. */
#define SIMD __attribute__((simd("notinbranch"), const))
SIMD double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif

#define FORMULAS(name)                                    \
  static inline __attribute__((always_inline)) void name( \
      const double *restrict in, const double *restrict constants, double *restrict out)

/* Unrolled whole, so that the arrays of a point become registers and the loop around is SIMD. */
#define ALL(i, n) _Pragma("GCC unroll 256") for (int i = 0; i < (n); i++)
