/* As integers, magnitudes keep their order, NaN is the largest, and a maximum is vectorised. */
static inline long bits_of(double x) {
  long bits;
  __builtin_memcpy(&bits, &x, sizeof bits);
  return bits;
}

static inline double double_of(long bits) {
  double x;
  __builtin_memcpy(&x, &bits, sizeof x);
  return x;
}

#define MAGNITUDE(x) (bits_of(x) & __LONG_MAX__)
#define RAISE(largest, x) { const long bits = (x); largest = bits > largest ? bits : largest; }
