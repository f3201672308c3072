/* A cell model has too many rows for the processor's own prefetching. Asked for all at once, they
 * would stall it too, so each row is asked for at another point of the arithmetic. */
#define AHEAD 16 /* nodes */
#define FETCH_ROW(i)                                                                         \
  do {                                                                                       \
    _Pragma("GCC unroll 6") for (int j = 0; j < MOST_LEVELS; j++)                            \
      if (j < s->needed) __builtin_prefetch(s->levels[j] + (i) * s->size + p + AHEAD);        \
    __builtin_prefetch(s->state + (i) * s->size + p + AHEAD, 1);                             \
  } while (0)
