/* A cell model has too many rows for the processor's own prefetching. Asked for all at once, they
 * would stall it too, so each row is asked for at another point of the arithmetic. */
#define AHEAD 48 /* nodes. The first cache has no room for so many, so they go into the second */
#define FETCH(array, i, writes) __builtin_prefetch((array) + (i) * s->size + p + AHEAD, writes, 2)
#define FETCH_ROW(i)                                                          \
  do {                                                                        \
    FETCH(s->state, i, 1);                                                    \
    UNROLLED(j, 3) FETCH(s->levels[j], i, 0); /* a null one does no harm */   \
    UNROLLED(j, MOST_LEVELS - 3) {                                            \
      if (3 + j >= s->needed) break;                                          \
      FETCH(s->levels[3 + j], i, 0);                                          \
    }                                                                         \
  } while (0)
