/* Each cell solves with its own M + cK for its share of the residual, and the shares of the solutions
 * are summed. A share is the cell's part of the diagonal. It follows operator.c.
 *
 * `factors` holds each cell's L D Lᵀ by rows, with 1/D on the diagonal. `unit_cell` has, for each
 * pair of nodes in that order, its K for each entry of the metric, then its M.
 * The factors are most of what an iteration reads, and two digits of them are enough. So two share
 * a float: one has its upper half, and does not mind the other in the lower one.
 */
#define PAIRS (NODES * (NODES + 1) / 2)
#define PAIR(i, j) ((i) * ((i) + 1) / 2 + (j))
#define WORDS ((PAIRS + 1) / 2)
typedef unsigned words __attribute__((vector_size(REGISTER), aligned(REGISTER), may_alias));
#define FACTOR(pair) ((lanes)(factors[(pair) / 2] << 16 * ((pair) % 2)))
#define LOOP(i, n) _Pragma("GCC unroll 20") EACH(i, n)
#if NODES <= 10
#define SHORT_LOOP LOOP
#else
#define SHORT_LOOP EACH
#endif
/* A cell on its own is too soft: it misses its neighbours. Weakening its couplings makes up for that.
 * From 0.8 to 0.9, the iterations on unstructured meshes are fewest, and half of those with 1. */
#define COUPLING 0.87f

/* What multiplies `unit_cell`. Given an `inverse_scale` for each node, a cell's c is multiplied by that. */
INLINE void coefficients(const struct data *d, long batch, real c, const real *inverse_scale, lanes *out) {
  const lanes *mean = (const lanes *)d->mean + batch * (ENTRIES + 1);
  const lanes own_c = c * cell_factor(inverse_scale, d->dofs + batch * NODES * LANES);
  UNROLLED(e, ENTRIES) out[e] = own_c * mean[e] * mean[ENTRIES];
  out[ENTRIES] = mean[ENTRIES];
}

INLINE lanes entry(const struct data *d, const lanes *coefficient, int pair) {
  lanes sum = {0};
  UNROLLED(e, ENTRIES + 1) sum += d->unit_cell[pair * (ENTRIES + 1) + e] * coefficient[e];
  return sum;
}

static void sum_diagonals(const struct data *d, long batches, real c, const real *inverse_scale, real *sums) {
  for (long batch = 0; batch < batches; batch++) {
    lanes coefficient[ENTRIES + 1], diagonal[NODES];
    coefficients(d, batch, c, inverse_scale, coefficient);
    LOOP(i, NODES) diagonal[i] = entry(d, coefficient, PAIR(i, i));
    scatter(diagonal, d->dofs + batch * NODES * LANES, sums);
  }
}

/* Of the cell's matrix, divided by the shares on either side. */
static void factorise(const struct data *d, long batches, real c, const real *inverse_scale,
                      const real *sums) {
  for (long batch = 0; batch < batches; batch++) {
    lanes coefficient[ENTRIES + 1], scale[NODES], own[PAIRS + 1];
    coefficients(d, batch, c, inverse_scale, coefficient);
    const __auto_type is_spare = coefficient[ENTRIES] == 0;
    coefficient[ENTRIES] -= __builtin_convertvector(is_spare, lanes); /* true is −1 */
    gather(sums, d->dofs + batch * NODES * LANES, scale);
    words *factors = (words *)d->factors + batch * WORDS;
    SHORT_LOOP(i, NODES) {
      const lanes diagonal = entry(d, coefficient, PAIR(i, i));
      scale[i] /= diagonal;
      lanes row[NODES], pivot = diagonal * scale[i] * scale[i];
      SHORT_LOOP(j, i) {
        lanes sum = entry(d, coefficient, PAIR(i, j)) * (COUPLING * scale[i]) * scale[j];
        SHORT_LOOP(k, j) sum -= row[k] * own[PAIR(j, k)];
        row[j] = sum, own[PAIR(i, j)] = sum * own[PAIR(j, j)], pivot -= sum * own[PAIR(i, j)];
      }
      own[PAIR(i, i)] = 1 / pivot;
    }
    own[PAIRS] = (lanes){0};
    EACH(k, WORDS) {
      const words both = ((words)own[2 * k] & 0xffff0000) | ((words)own[2 * k + 1] + 0x8000) >> 16;
      factors[k] = both & ~(words)is_spare;
    }
  }
}

static void precondition(const struct data *d, long batches, real c, const real *inverse_scale,
                         const real *residual, real *out) {
  for (long batch = 0; batch < batches; batch++) {
    const int *dofs = d->dofs + batch * NODES * LANES;
    const words *factors = (const words *)d->factors + batch * WORDS;
    lanes x[NODES];
    gather(residual, dofs, x);
    LOOP(i, NODES) {
      lanes sum = x[i];
      LOOP(j, i) sum -= FACTOR(PAIR(i, j)) * x[j];
      x[i] = sum;
    }
    LOOP(i, NODES) x[i] *= FACTOR(PAIR(i, i));
    LOOP(k, NODES) {
      const int i = NODES - 1 - k;
      const lanes known = x[i];
      LOOP(j, i) x[j] -= FACTOR(PAIR(i, j)) * known;
    }
    scatter(x, dofs, out);
  }
}

/* The two passes that make the factors. Between them, ranks add up their `sums`. */
void prepare(const struct data *d, long batches, long is_second, double c, const real *inverse_scale,
             real *sums) {
  if (is_second) factorise(d, batches, c, inverse_scale, sums);
  else sum_diagonals(d, batches, c, inverse_scale, sums);
}
