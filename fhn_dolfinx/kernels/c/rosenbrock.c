/* One cell's ODEs by RODAS, the Rosenbrock method of order 4(3) in Hairer and Wanner, Solving
 * Ordinary Differential Equations II, section IV.7. The Jacobian is taken by forward differences.
 */
#include <math.h>
#include <string.h>

#define FOR(i, count) for (long i = 0; i < (count); i++)
#define STAGES 6
#define GAMMA 0.25
#define DIFFERENCE 1e-7 /* Near the root of epsilon, truncation and rounding balance. */
/* The steps are stuck, as on a switch that the rates push the state back to, when so many take it
 * no further than `least`. As many of that length are then accepted unchecked. */
#define STUCK 100

static const double TIMES[STAGES] = {0, 0.386, 0.21, 0.63, 1, 1};
static const double OF_TIME[STAGES] = {0.25, -0.1043, 0.1035, -0.0362, 0, 0};
static const double A[STAGES][STAGES] = {
    {0},
    {1.544},
    {0.9466785280815826, 0.2557011698983284},
    {3.314825187068521, 2.896124015972201, 0.9986419139977817},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950},
    {1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1},
};
static const double C[STAGES][STAGES] = {
    {0},
    {-5.6688},
    {-2.430093356833875, -0.2063599157091915},
    {-0.1073529058151375, -9.594562251023355, -20.47028614809616},
    {7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160},
    {8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054},
};

/* The rates at so many points. `in` is [row][point], and its last row is the time. */
static void evaluate(const struct ode *o, long points, const double *in, double *out) {
  double driven[o->fields * points];
  o->rates(points, o->rate_constants, in, out);
  o->drive(points, o->drive_constants, in + o->fields * points, driven);
  FOR(p, o->fields * points) out[p] += driven[p];
}

/* Each row of `slopes` gets the derivatives by the fields and by the time, and then the rate. */
static void differentiate(const struct ode *o, const double *now, double *in, double *slopes) {
  const long n = o->fields, points = n + 2;
  double steps[n + 1];
  FOR(i, n + 1) {
    FOR(p, points) in[i * points + p] = now[i];
    in[i * points + i] += DIFFERENCE * (i < n ? fmax(fabs(now[i]), o->small[i]) : o->longest);
    steps[i] = in[i * points + i] - now[i];
  }
  evaluate(o, points, in, slopes);
  FOR(i, n) FOR(j, n + 1) {
    const double slope = (slopes[i * points + j] - slopes[i * points + n + 1]) / steps[j];
    slopes[i * points + j] = isfinite(slope) ? slope : 0;
  }
}

/* LU with the pivots inverted. A poor pivot spoils the step, and a shorter one has a better. */
static void factorise(long n, double *lu) {
  FOR(k, n) {
    lu[k * n + k] = 1 / lu[k * n + k];
    for (long i = k + 1; i < n; i++) {
      const double factor = lu[i * n + k] *= lu[k * n + k];
      if (factor != 0)
        for (long j = k + 1; j < n; j++) lu[i * n + j] -= factor * lu[k * n + j];
    }
  }
}

static void solve(long n, const double *lu, double *x) {
  FOR(j, n) for (long i = j + 1; i < n; i++) x[i] -= lu[i * n + j] * x[j];
  for (long j = n - 1; j >= 0; j--) {
    x[j] *= lu[j * n + j];
    FOR(i, j) x[i] -= lu[i * n + j] * x[j];
  }
}

/* A step of length h from `now` to `next`. It returns the error over the tolerance. */
static double attempt(const struct ode *o, const double *now, const double *slopes, double h,
                      double *lu, double *next) {
  const long n = o->fields, points = n + 2;
  double k[STAGES][n], error = 0;
  FOR(i, n) FOR(j, n) lu[i * n + j] = (i == j) / (GAMMA * h) - slopes[i * points + j];
  factorise(n, lu);
  FOR(s, STAGES) {
    memcpy(next, now, n * sizeof *now);
    FOR(r, s) FOR(i, n) next[i] += A[s][r] * k[r][i];
    next[n] = now[n] + TIMES[s] * h;
    if (s) evaluate(o, 1, next, k[s]);
    else FOR(i, n) k[s][i] = slopes[i * points + n + 1];
    FOR(i, n) k[s][i] += h * OF_TIME[s] * slopes[i * points + n];
    FOR(r, s) FOR(i, n) k[s][i] += C[s][r] / h * k[r][i];
    solve(n, lu, k[s]);
  }
  FOR(i, n) {
    next[i] += k[STAGES - 1][i];
    if (!isfinite(next[i])) return INFINITY;
    error = fmax(error, fabs(k[STAGES - 1][i]) / (o->small[i] + fmax(fabs(now[i]), fabs(next[i]))));
  }
  return error / o->tolerance;
}

/* Each row of `course` is a state and its time, and it comes with the first. This returns the
 * number of rows at the `end` or once there is no `room`, and 0 if the state is not finite. */
long follow_cell(const struct ode *o, double end, long room, double *course, double *work) {
  const long n = o->fields;
  double *slopes = work, *spare = work + n * (n + 2), *now = course;
  double h = o->least, mark = now[n];
  long rows = 1, tries = 0, unchecked = 0;
  differentiate(o, now, spare, slopes);
  while (rows < room && now[n] < end) {
    if (++tries % STUCK == 0) {
      unchecked = now[n] - mark < o->least ? STUCK : 0;
      mark = now[n];
    }
    h = fmin(unchecked ? o->least : fmin(h, o->longest), end - now[n]);
    double *next = now + n + 1;
    const double error = attempt(o, now, slopes, h, spare, next);
    if (unchecked && !isfinite(error)) return 0;
    if (unchecked || error <= 1) {
      if (h == end - now[n]) next[n] = end;
      now = next, rows++;
      differentiate(o, now, spare, slopes);
    }
    h *= fmin(6, fmax(0.2, 0.9 / sqrt(sqrt(error)))); /* These are the limits of RODAS. */
  }
  return rows;
}
