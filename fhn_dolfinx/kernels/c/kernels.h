/* All that Python calls. cffi reads this text, and the compiler holds each kernel to it.
 * A library has only some of these functions. States are [field][node], with ghosts.
 */
#define MOST_LEVELS 7 /* in the start of BDF 5: six old ones and a new one */
#define MOST_SUMS 4   /* the differences that choose among three orders */

/* The arrays of a kernel on cells or rows. Each has its own members: see batches.py. */
struct data;

/* exact.c: out += M massed + c K diffused */
void apply(const struct data *d, long count, const double *massed, double c,
           const double *diffused, double *out);

/* load.c: out += scale × (rates, z) */
void load(const struct data *d, long batches, long size, double scale, const double *constants,
          const double *changing, const double *first, const double *second, double *out);

/* krylov.c: the passes of an iteration for (M D + cK) x = b, in single precision. */
struct solve {
  const struct data *data;
  long count, size, owned;
  long is_scaled;       /* whether D differs from the identity */
  double c, sums[4];    /* ranks add up the sums after a pass */
  const float *weights; /* of the preconditioner. A node whose weight is 0 is fixed */
  float *inverse_scale; /* 1/D */
  float *r, *in;        /* the residual; and times the weights */
  float *y, *z, *w;     /* the preconditioned residual; z = y/D; w = A z */
  float *p, *q, *x;     /* the direction; q = A p; the solution */
};
void measure(struct solve *s, const double *b);
void begin(struct solve *s, double scale, const double *b, const double *mass_scale);
void smooth(struct solve *s);
void multiply(struct solve *s);
void project(struct solve *s, long first);
void update(struct solve *s, long first, double alpha, double beta);
void finish(struct solve *s, double scale, double *out);

/* factors.c */
void prepare(const struct data *d, long batches, long is_second, double c,
             const float *inverse_scale, float *sums);

/* corrector.c: one step of the kinetics. */
struct step {
  long size, owned, count;
  long needed; /* levels that the ODEs take. A last one would serve only their `errors` */
  double t, c, mild;
  const double *constants, *coefficients, *table;
  const double *levels[MOST_LEVELS];
  double weights[3][MOST_LEVELS]; /* of the levels: in the gap, the extrapolation and the guess */
  double *state;                  /* the new value of an ODE, else the guess */
  double *gap, *mass_scale;       /* written for the fields of the block system */
  double *extrapolated;           /* written unless it is null */
  double *errors;                 /* of each ODE: the most that the guess missed */
  /* Unless it is null, roughness[2][node] takes the largest distance of the ODEs from their guesses,
   * and from the extrapolation. Each field's distance is multiplied by its scale. */
  double *roughness;
  const double *scales;
  /* For kinetics with jumps. They are left where they fall if `previous` is null. */
  const double *previous;         /* the last step's extrapolation */
  double *kinks, length, fading;
  long jumped;                    /* owned nodes */
};
void advance(struct step *s);
void evaluate_columns(long size, const double *constants, const double *voltages, double *outputs);

/* pointwise.c */
void evaluate_formulas(long size, const double *constants, const double *inputs, double *outputs);

/* rosenbrock.c: the ODEs of one cell. Both functions are an `evaluate_formulas`. */
struct ode {
  long fields;
  void (*rates)(long, const double *, const double *, double *); /* of the fields and the time */
  void (*drive)(long, const double *, const double *, double *); /* of the time */
  const double *rate_constants, *drive_constants;
  const double *small; /* of each field: the size below which its tolerance is absolute */
  double tolerance, least, longest; /* the last two are steps */
};
long follow_cell(const struct ode *o, double end, long room, double *course, double *work);

/* cable.c */
void run_cable(void (*kinetics)(struct step *), struct step *s, long fields, long band,
               const double *mass, const double *stiffness, const double *diffusion, long steps,
               double *levels, double *work);

/* norms.c and roughness.c */
void extents(long fields, long size, const double *state, const double *last, double *out);
void distances(long fields, long count, long owned, long size, const double *weights,
               const double *const *levels, const double *state, double *out, const double *kinks,
               double factor, double share);
void several_distances(long fields, long count, long owned, long size, const double *weights,
                       const double *const *levels, const double *state, double *out);
void roughness(long fields, long count, long size, long measured, const long *nodes,
               const double *const *levels, const double *weights, const double *scales, float *out,
               const double *kinks, double factor, double share);
void combine_levels(long fields, long count, long size, long length, const long *nodes,
                    const double *const *levels, long sums, const double *weights,
                    double *const *outs);

/* assemble.c */
void assemble(long rows, const int *dofs, const long *first, const int *around, int *entry_of,
              int *lengths, const long *starts, int *columns, double *mass, double *stiffness,
              const double *measure, const double *metric, const double *unit_mass,
              const double *unit_stiffness);
void select_rows(long rows, const long *nodes, const int *numbers, const int *lengths,
                 const long *old_starts, const int *old_columns, const double *old_mass,
                 const double *old_stiffness, const long *starts, int *columns, double *mass,
                 double *stiffness);

/* topology.c */
void find_places(long places, const int *dofs, long *next, int *around);
void spread(long nodes, long width, long corners, const int *dofs, const long *first,
            const int *around, const float *lengths, int *queue, char *is_queued, float *reach,
            float *taken);
void count_cells(long cells, const long *which, long width, const int *dofs, float *counts);
void pack_int32(long batches, long width, long lanes, const long *slots, const int *numbers,
                const int *old, int *packed);
void pack_float32(long batches, long width, long lanes, const long *slots, const int *numbers,
                  const float *old, float *packed);
void pack_float64(long batches, long width, long lanes, const long *slots, const int *numbers,
                  const double *old, double *packed);
