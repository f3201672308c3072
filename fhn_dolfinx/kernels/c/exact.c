/* It follows a text with `product`, in double precision. */
void apply(const struct data *d, long count, const double *massed, double c,
           const double *diffused, double *out) {
  product(d, count, massed, c, diffused, out);
}
