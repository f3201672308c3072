/* The kinetics, node by node. Arrays are [row][size].
 *
 * Generated before this text, as functions of the FIELDS, the time and the COEFFICIENTS:
 *   rates        f
 *   diagonal     each ∂f/∂w
 *   slopes       F′ times a direction, which follows the other inputs
 *   conditions   the SWITCHES at which f jumps
 * and, for each field, whether its rate `is_nodal`, whether it `is_stiff` and `has_mass`.
 */
#define INPUTS (FIELDS + 1 + COEFFICIENTS)
#define INLINE static inline __attribute__((always_inline))
#define EACH_NODE(p) _Pragma("GCC ivdep") for (long p = 0; p < size; p++)
#define PLACE long size, double t, const double *restrict constants, const double *coefficients

INLINE void read_node(PLACE, const double *state, long p, double *in) {
  ALL(i, FIELDS) in[i] = state[i * size + p];
  in[FIELDS] = t;
  ALL(k, COEFFICIENTS) in[FIELDS + 1 + k] = coefficients[k * size + p];
}
#define READ(state, p, in) read_node(size, t, constants, coefficients, state, p, in)

/* out += scale × f(state), in the nodal rows */
void add_rates(PLACE, double scale, const double *state, double *out) {
  EACH_NODE(p) {
    double in[INPUTS], f[FIELDS];
    READ(state, p, in);
    rates(in, constants, f);
    ALL(i, FIELDS) if (is_nodal[i]) out[i * size + p] += scale * f[i];
  }
}

/* out += scale × F′(state) direction, in the nodal rows or in all */
void add_slopes(PLACE, double scale, const double *state, const double *direction, long all,
                double *out) {
  for (long p = 0; p < size; p++) {
    double in[INPUTS + FIELDS], f[FIELDS];
    READ(state, p, in);
    ALL(i, FIELDS) in[INPUTS + i] = direction[i * size + p];
    slopes(in, constants, f);
    ALL(i, FIELDS) if (all || is_nodal[i]) out[i * size + p] += scale * f[i];
  }
}

/* damping = 1 + cσ, with σ = max(−∂f/∂w, 0) */
void find_damping(PLACE, double c, const double *state, double *damping) {
  for (long p = 0; p < size; p++) {
    double in[INPUTS], slope[FIELDS];
    READ(state, p, in);
    diagonal(in, constants, slope);
    ALL(i, FIELDS) damping[i * size + p] = slope[i] < 0 ? 1 - c * slope[i] : 1;
  }
}

/* The kinetics' part of a corrector, with the rate f(e) − σ (w − e).
 *
 * A field without a mass is finished here. For the others, `gap` takes the rate at w = state, and
 * `damping` = 1 + cσ is what multiplies their change. They leave a decay of `mild`/c explicit.
 */
void correct(PLACE, double c, double mild, const double *extrapolated, double *gap, double *state,
             double *damping) {
  EACH_NODE(p) {
    double e[INPUTS], f[FIELDS], slope[FIELDS];
    READ(extrapolated, p, e);
    rates(e, constants, f);
    diagonal(e, constants, slope);
    ALL(i, FIELDS) {
      const long at = i * size + p;
      const double excess = -c * slope[i] - (has_mass[i] ? mild : 0);
      const double decay = is_stiff[i] && excess > 0 ? excess : 0;
      double sum = gap[at] + (is_nodal[i] ? c * f[i] : 0);
      if (is_stiff[i]) sum -= decay * (state[at] - e[i]);
      if (has_mass[i]) gap[at] = sum;
      if (has_mass[i] && is_stiff[i]) damping[at] = 1 + decay;
      if (!has_mass[i]) state[at] += is_stiff[i] ? sum / (1 + decay) : sum;
    }
  }
}

#if SWITCHES
#define BISECTIONS 24
#define MOST_JUMPS 8 /* of one node in one step */

/* The inputs at the share s of the way. The ends are exact. */
INLINE void along(const double *from, const double *to, double s, double *in) {
  ALL(i, INPUTS) in[i] = s == 1 ? to[i] : from[i] + s * (to[i] - from[i]);
}

INLINE int differ(const double *constants, const double *from, const double *to, double s,
                  double later) {
  double in[INPUTS], one[SWITCHES], other[SWITCHES], sum = 0;
  along(from, to, s, in);
  conditions(in, constants, one);
  along(from, to, later, in);
  conditions(in, constants, other);
  ALL(k, SWITCHES) sum += fabs(one[k] - other[k]);
  return sum > 0;
}

/* BDF integrates a jump between two evaluations of f as if it lay halfway. `shift` moves it to its
 * place. `kink` is what it does in a step to the field itself and, in turn, to the others. */
static void find_jumps(const double *constants, const double *from, const double *to,
                       double *shift, double *kink) {
  const double step = to[FIELDS] - from[FIELDS];
  double early = 0, late;
  for (int n = 0; n < MOST_JUMPS && differ(constants, from, to, early, 1); n++, early = late) {
    late = 1;
    for (int b = 0; b < BISECTIONS; b++) {
      const double middle = (early + late) / 2;
      if (differ(constants, from, to, early, middle)) late = middle; else early = middle;
    }
    double in[INPUTS + FIELDS], before[FIELDS], after[FIELDS], knock_on[FIELDS];
    along(from, to, early, in);
    rates(in, constants, before);
    along(from, to, late, in);
    rates(in, constants, after);
    ALL(i, FIELDS) in[INPUTS + i] = step * (after[i] - before[i]);
    slopes(in, constants, knock_on);
    ALL(i, FIELDS) {
      const double size = fabs(in[INPUTS + i]) + fabs(step * knock_on[i]);
      if (!isfinite(size)) continue; /* a guard, at the edge of where its branch is defined */
      shift[i] += (0.5 - late) * (after[i] - before[i]);
      kink[i] += size;
    }
  }
}

/* Mend `gap` where f has jumped since the last corrector, which evaluated it at `previous`.
 * `kinks` fades, and takes the size of each new kink. `found` is for this function's own use. */
void place_jumps(PLACE, double c, double step, double fading, const double *previous,
                 const double *extrapolated, double *gap, double *kinks, double *found) {
  EACH_NODE(p) {
    double from[INPUTS], to[INPUTS];
    read_node(size, t - step, constants, coefficients, previous, p, from);
    READ(extrapolated, p, to);
    found[p] = differ(constants, from, to, 0, 1) ? 1.0 : 0.0;
    /* Faded kinks are dropped before they become subnormal, which is slow. */
    ALL(i, FIELDS) kinks[i * size + p] *= kinks[i * size + p] > 1e-290 ? fading : 0;
  }
  for (long p = 0; p < size; p++) {
    if (!found[p]) continue;
    double from[INPUTS], to[INPUTS], shift[FIELDS] = {0}, kink[FIELDS] = {0};
    read_node(size, t - step, constants, coefficients, previous, p, from);
    READ(extrapolated, p, to);
    find_jumps(constants, from, to, shift, kink);
    ALL(i, FIELDS) if (is_nodal[i]) {
      gap[i * size + p] += c * shift[i];
      kinks[i * size + p] += kink[i];
    }
  }
}
#endif
