/* The passes of an iteration for (M D + cK) x = b, in single precision: twice the lanes, and half
 * the memory. It follows a text with `product` and `precondition`; fused_iteration.py has the method.
 */
#ifdef __SSE__
/* Resting tissue is full of subnormal numbers, on which x86 is a hundred times slower. */
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define KEEP_SUBNORMALS _mm_setcsr(mode)
#else
#define FLUSH_SUBNORMALS
#define KEEP_SUBNORMALS
#endif

#define OWNED(i) for (long i = 0, n = s->owned; i < n; i++)
#define LOCAL(i) for (long i = 0, n = s->size; i < n; i++)
#define STRONG 3 /* an entry of D that the preconditioner should know of */
#define BLOCK 2048 /* entries, whose sum single precision can hold */
#define BLOCKS(start, end) \
  for (long start = 0, end; end = start + BLOCK < s->owned ? start + BLOCK : s->owned, start < end; start = end)

void measure(struct solve *s, const double *restrict b) {
  const real *restrict weights = s->weights;
  double squares = 0;
#pragma omp simd reduction(+ : squares)
  for (long i = 0; i < s->owned; i++) {
    const double entry = b[i];
    squares += (weights[i] > 0) & !(__builtin_fabs(entry) < 1e-150) ? entry * entry : 0;
  }
  s->sums[0] = squares;
}

/* It counts the nodes whose entry of D is strong. */
void begin(struct solve *s, double scale, const double *restrict b, const double *restrict mass_scale) {
  FLUSH_SUBNORMALS;
  const real *restrict weights = s->weights;
  real *restrict r = s->r, *restrict in = s->in, *restrict inverse_scale = s->inverse_scale;
  int is_scaled = 0, strongly = 0;
  OWNED(i) {
    const real entry = scale * b[i];
    r[i] = weights[i] > 0 ? entry : 0, in[i] = r[i] * weights[i];
  }
  if (mass_scale) LOCAL(i) {
    const real entry = mass_scale[i], counted = weights[i] > 0 ? entry : 1;
    inverse_scale[i] = 1 / counted, is_scaled |= counted != 1;
  }
  if (is_scaled) OWNED(i) strongly += inverse_scale[i] < 1.0f / STRONG;
  s->is_scaled = is_scaled, s->sums[0] = strongly;
  KEEP_SUBNORMALS;
}

void smooth(struct solve *s) {
  FLUSH_SUBNORMALS;
  __builtin_memset(s->y, 0, s->size * sizeof(real));
  precondition(s->data, s->count, s->c, s->is_scaled ? s->inverse_scale : 0, s->in, s->y);
  KEEP_SUBNORMALS;
}

void multiply(struct solve *s) {
  FLUSH_SUBNORMALS;
  const real *restrict weights = s->weights, *restrict inverse_scale = s->inverse_scale;
  real *restrict y = s->y, *restrict z = s->z, *restrict w = s->w;
  if (s->is_scaled) LOCAL(i) y[i] *= weights[i], z[i] = y[i] * inverse_scale[i], w[i] = 0;
  else LOCAL(i) z[i] = y[i] * weights[i], w[i] = 0;
  product(s->data, s->count, s->is_scaled ? s->y : s->z, s->c, s->z, s->w);
  KEEP_SUBNORMALS;
}

/* z·r, z·w, and after the first iteration p·w and z·q. z and p vanish on fixed nodes. */
void project(struct solve *s, long first) {
  FLUSH_SUBNORMALS;
  const real *restrict r = s->r, *restrict z = s->z, *restrict w = s->w;
  const real *restrict p = s->p, *restrict q = s->q;
  EACH(k, 4) s->sums[k] = 0;
  BLOCKS(start, end) {
    real zr = 0, zw = 0, pw = 0, zq = 0;
    if (first) {
#pragma omp simd reduction(+ : zr, zw)
      for (long i = start; i < end; i++) zr += z[i] * r[i], zw += z[i] * w[i];
    } else {
#pragma omp simd reduction(+ : zr, zw, pw, zq)
      for (long i = start; i < end; i++)
        zr += z[i] * r[i], zw += z[i] * w[i], pw += p[i] * w[i], zq += z[i] * q[i];
    }
    s->sums[0] += zr, s->sums[1] += zw, s->sums[2] += pw, s->sums[3] += zq;
  }
  KEEP_SUBNORMALS;
}

INLINE void update_nodes(struct solve *s, int first, real alpha, real beta) {
  const real *restrict weights = s->weights, *restrict z = s->z, *restrict w = s->w;
  real *restrict r = s->r, *restrict in = s->in, *restrict p = s->p, *restrict q = s->q;
  real *restrict x = s->x;
  s->sums[0] = 0;
  BLOCKS(start, end) {
    real squares = 0;
#pragma omp simd reduction(+ : squares)
    for (long i = start; i < end; i++) {
      const real direction = first ? z[i] : z[i] - beta * p[i];
      const real image = first ? w[i] : w[i] - beta * q[i];
      const real left = r[i] - alpha * image, residual = weights[i] > 0 ? left : 0;
      p[i] = direction, q[i] = image, x[i] = (first ? 0 : x[i]) + alpha * direction;
      r[i] = residual, in[i] = residual * weights[i], squares += residual * residual;
    }
    s->sums[0] += squares;
  }
}

void update(struct solve *s, long first, double alpha, double beta) {
  FLUSH_SUBNORMALS;
  if (first) update_nodes(s, 1, alpha, beta);
  else update_nodes(s, 0, alpha, beta);
  KEEP_SUBNORMALS;
}

void finish(struct solve *s, double scale, double *restrict out) {
  const real *restrict x = s->x;
  OWNED(i) out[i] = scale * x[i];
}
