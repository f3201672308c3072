/* The kinetics' part of a corrector, in one pass over the levels.
 *
 * Generated before this text, as functions of the FIELDS, the time and the COEFFICIENTS:
 *   correct      see node_equations.py. It also takes c, `mild`, the gap, the guess and the COLUMNS
 *   columns      those, from the voltage alone
 *   conditions   the SWITCHES at which the rates jump
 *   rates        f
 *   slopes       F′ times a direction, which follows the other inputs
 * and the tables `has_nodal_rate`, `is_stiff` and `in_block`. formula_kinetics.py is the same in NumPy.
 */
#define INPUTS (FIELDS + 1 + COEFFICIENTS)
#define GAP (INPUTS + 2)
#define GUESS (GAP + FIELDS)
#define COLUMN (GUESS + FIELDS)

#if SWITCHES
/* The inputs at the share s of the way. The ends are exact. */
INLINE void along(const lanes *from, const lanes *to, lanes s, lanes *in) {
  EACH(i, INPUTS) in[i] = choose(s == 1, to[i], from[i] + s * (to[i] - from[i]));
}

INLINE mask differ(const double *constants, const lanes *one, const lanes *other) {
  lanes here[SWITCHES], there[SWITCHES], sum = {0};
  conditions(one, constants, here);
  conditions(other, constants, there);
  EACH(k, SWITCHES) sum += absolute(here[k] - there[k]);
  return sum > 0;
}

/* BDF integrates a jump between two evaluations of f as if it lay halfway. `shift` moves it to its
 * place. `kink` is what it does in a step to the field itself and, in turn, to the others. */
APART void find_jumps(const double *constants, const lanes *from, const lanes *to, lanes *shift,
                      lanes *kink) {
  const lanes step = to[FIELDS] - from[FIELDS];
  lanes early = {0}, start[INPUTS], in[INPUTS + FIELDS];
  EACH(n, MOST_JUMPS) {
    along(from, to, early, start);
    const mask jumps = differ(constants, start, to);
    if (!any(jumps)) break;
    lanes late = ALIKE(1.0), before[FIELDS], after[FIELDS], knock_on[FIELDS];
    EACH(b, BISECTIONS) {
      const lanes middle = (early + late) / 2;
      along(from, to, middle, in);
      const mask passed = differ(constants, start, in);
      late = choose(passed, middle, late), early = choose(passed, early, middle);
    }
    along(from, to, early, in);
    rates(in, constants, before);
    along(from, to, late, in);
    rates(in, constants, after);
    EACH(i, FIELDS) in[INPUTS + i] = step * (after[i] - before[i]);
    slopes(in, constants, knock_on);
    EACH(i, FIELDS) {
      const lanes size = absolute(in[INPUTS + i]) + absolute(step * knock_on[i]);
      const mask counts = jumps & (size < INFINITY); /* not a guard, at the edge of its branch */
      shift[i] += choose(counts, (0.5 - late) * (after[i] - before[i]), ALIKE(0.0));
      kink[i] += choose(counts, size, ALIKE(0.0));
    }
    early = choose(jumps, late, ALIKE(1.0));
  }
}

/* Mend the gap where f has jumped since the last corrector. `kinks` fades, and takes new kinks. */
INLINE long place_jumps(const struct step *s, long p, long left, lanes *in) {
  lanes from[INPUTS], shift[FIELDS] = {0}, kink[FIELDS] = {0};
  EACH(i, INPUTS) from[i] = i < FIELDS ? load_lanes(s->previous + i * s->size + p, left) : in[i];
  from[FIELDS] -= s->length;
  const mask jumps = differ(s->constants, from, in);
  long count = 0;
  if (__builtin_expect(any(jumps), 0)) {
    lanes to[INPUTS];
    EACH(i, INPUTS) to[i] = in[i];
    find_jumps(s->constants, from, to, shift, kink);
    EACH(l, LANES) count += jumps[l] && p + l < s->owned;
  }
  EACH(i, FIELDS) if (has_nodal_rate[i]) {
    double *kinks = s->kinks + i * s->size + p;
    const lanes old = load_lanes(kinks, left);
    /* Faded kinks are dropped before they become subnormal, which is slow. */
    store_lanes(kinks, left, kink[i] + choose(old > 1e-290, s->fading * old, ALIKE(0.0)));
    in[GAP + i] += s->c * shift[i];
  }
  return count;
}
#endif

#if COLUMNS
#define WIDTH ((COLUMNS + LANES - 1) / LANES)

INLINE void look_up(const struct step *s, lanes voltage, lanes *out) {
  const lanes place = (voltage - LOWEST) * ROWS_PER_MILLIVOLT;
  if (any(~((place >= 0) & (place < TABLE_ROWS)))) return columns(&voltage, s->constants, out);
  const lanes *row[LANES];
  double share[LANES];
  UNROLLED(l, LANES) {
    row[l] = (const lanes *)s->table + (int)place[l] * 4 * WIDTH;
    share[l] = place[l] - (int)place[l];
  }
  EACH(w, WIDTH) {
    lanes values[LANES];
    UNROLLED(l, LANES) {
      const lanes *a = row[l] + w;
      values[l] = a[0] + share[l] * (a[WIDTH] + share[l] * (a[2 * WIDTH] + share[l] * a[3 * WIDTH]));
    }
    transpose(values, out + w * LANES);
  }
  if (any(out[0] != out[0])) columns(&voltage, s->constants, out);
}
#endif

INLINE void combine(const struct step *s, int count, long p, long left, lanes *in) {
  EACH(i, FIELDS) {
    lanes gap = {0}, extrapolated = {0}, guess = {0};
    UNROLLED(j, count) if (j < count - 1 || in_block[i] || s->needed == count) {
      const double *level = s->levels[j] + i * s->size + p;
      const lanes value = load_lanes(level, left);
      gap += s->weights[0][j] * value;
      extrapolated += s->weights[1][j] * value;
      guess += s->weights[2][j] * value;
    }
    in[i] = extrapolated, in[GAP + i] = gap, in[GUESS + i] = guess;
  }
}

INLINE void store(const struct step *s, long p, long left, const lanes *in, const lanes *out,
                  mask *errors) {
  _Pragma("GCC unroll 256") EACH(i, FIELDS) {
    const long at = i * s->size + p;
    store_lanes(s->state + at, left, in_block[i] ? in[GUESS + i] : out[i]);
    if (in_block[i]) store_lanes(s->gap + at, left, out[i]);
    if (in_block[i] && is_stiff[i]) store_lanes(s->mass_scale + at, left, out[FIELDS + i]);
    if (!in_block[i]) { /* as integers, NaN is the largest */
      const mask error = (mask)absolute(out[i] - in[GUESS + i]);
      errors[i] = (mask)choose(error > errors[i], error, errors[i]);
    }
  }
  if (s->roughness) EACH(k, 2) {
    mask most = {0};
    EACH(i, FIELDS) if (!in_block[i]) {
      const mask distance = (mask)absolute(s->scales[i] * (out[i] - in[k ? i : GUESS + i]));
      most = (mask)choose(distance > most, distance, most);
    }
    store_lanes(s->roughness + k * s->size + p, left, (lanes)most);
  }
  if (s->extrapolated) EACH(i, FIELDS) store_lanes(s->extrapolated + i * s->size + p, left, in[i]);
}

INLINE long advance_lanes(const struct step *s, long p, long left, mask *errors) {
  lanes in[COLUMN + COLUMNS + LANES], out[2 * FIELDS];
  long jumped = 0;
  switch (left < LANES ? 0 : s->count) {
    case 1: combine(s, 1, p, LANES, in); break;
    case 2: combine(s, 2, p, LANES, in); break;
    case 3: combine(s, 3, p, LANES, in); break;
    case 4: combine(s, 4, p, LANES, in); break;
    case 5: combine(s, 5, p, LANES, in); break;
    case 6: combine(s, 6, p, LANES, in); break;
    default: combine(s, s->count, p, left, in);
  }
  in[FIELDS] = ALIKE(s->t), in[INPUTS] = ALIKE(s->c), in[INPUTS + 1] = ALIKE(s->mild);
  EACH(k, COEFFICIENTS) in[FIELDS + 1 + k] = load_lanes(s->coefficients + k * s->size + p, left);
#if SWITCHES
  if (s->previous) jumped = place_jumps(s, p, left, in);
#endif
#if COLUMNS
  look_up(s, in[VOLTAGE], in + COLUMN);
#endif
  correct(in, s->constants, out, s, p);
  store(s, p, left, in, out, errors);
  return jumped;
}

void advance(struct step *given) {
  const struct step s = *given; /* which no store can then change */
  mask errors[FIELDS] = {0};
  long p = 0, jumped = 0;
  for (; p + LANES <= s.size; p += LANES) jumped += advance_lanes(&s, p, LANES, errors);
  if (p < s.size) jumped += advance_lanes(&s, p, (s.size - p) % LANES, errors);
  given->jumped = jumped;
  EACH(i, FIELDS) {
    long largest = 0;
    EACH(l, LANES) largest = MAX(largest, errors[i][l]);
    __builtin_memcpy(s.errors + i, &largest, sizeof largest);
  }
}

#if COLUMNS
void evaluate_columns(long size, const double *constants, const double *voltages, double *outputs) {
  for (long p = 0; p < size; p += LANES) {
    lanes voltage = load_lanes(voltages + p, size - p), out[COLUMNS];
    columns(&voltage, constants, out);
    EACH(k, COLUMNS) store_lanes(outputs + k * size + p, size - p, out[k]);
  }
}
#endif
