/* One step of the kinetics. corrector.py has the same fields. Arrays are [row][size]. */
#define MOST_LEVELS 6

struct step {
  long size, owned, count;
  long needed; /* by fields without a mass. A last level would serve only their `errors` */
  double t, c, mild;
  const double *constants, *coefficients, *table;
  const double *levels[MOST_LEVELS];
  double weights[3][MOST_LEVELS]; /* of the levels: in the gap, the extrapolation and the guess */
  double *state;                  /* finished for a field without a mass, else the guess */
  double *gap, *damping;          /* written for fields with a mass */
  double *extrapolated;           /* written unless it is null */
  double *errors;                 /* of each field without a mass: the most that the guess missed */
  /* For kinetics with jumps. They are left where they fall if `previous` is null. */
  const double *previous;         /* the last step's extrapolation */
  double *kinks, length, fading;
  long jumped;                    /* owned nodes */
};

/* A cell model has too many rows for the processor's own prefetching. Asked for all at once, they
 * would stall it too, so each row is asked for at another point of the arithmetic. */
#define AHEAD 16 /* nodes */
#define FETCH_ROW(i)                                                                         \
  do {                                                                                       \
    _Pragma("GCC unroll 6") for (int j = 0; j < MOST_LEVELS; j++)                            \
      if (j < s->needed) __builtin_prefetch(s->levels[j] + (i) * s->size + p + AHEAD);        \
    __builtin_prefetch(s->state + (i) * s->size + p + AHEAD, 1);                             \
  } while (0)
