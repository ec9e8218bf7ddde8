/* The volume V(t) of a Wiener sausage in d = 3, by stochastic Heun in double precision.
 *
 * Obstacles sit on a randomly shifted lattice. In each step the nearest one is hit with the
 * Brownian bridge's chance exp(-2 d0 d1 / (eps^2 dt)), for distances d0 and d1 at its ends.
 *
 * usage: sausage FLOW A EPS SHAPE R DT T PATHS SEED BINS
 *   FLOW   0 Taylor-Green, 1 ABC, 2 shear
 *   SHAPE  0 a ball of radius R, 1 a cube of half-side R
 *   PATHS  is rounded up to a multiple of 16
 * Each path prints V(T/16), V(T/4) and V(T), and then V(T) - V(T/4) split into BINS^2 parts
 * by the obstacle's x and y within the period.
 */
#include "common.h"

#define LANES 16 /* Paths that step together, so that the loops over them vectorise. */
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define SLOT_BITS 16
#define SLOTS (1 << SLOT_BITS)
/* The compiler would merge sin and cos into sincos, which does not vectorise. */
#define COS(x) sin((x) + M_PI_2)

enum { TAYLOR_GREEN, ABC, SHEAR };
typedef double Points[3][LANES];
typedef struct { int flow, cube, bins; long steps; double amplitude, eps, r, dt; } Problem;
typedef struct { uint64_t key; double survival; } Site;
typedef struct { Site sites[SLOTS]; int used; } Table;

static inline void velocity(int flow, double a, Points x, Points v) {
  if (flow == TAYLOR_GREEN) EACH_LANE {
    double plus = sin(x[0][l] + x[1][l]), minus = sin(x[0][l] - x[1][l]);
    v[0][l] = -a * (plus + minus) / 2;
    v[1][l] = a * (plus - minus) / 2;
    v[2][l] = 0;
  }
  else if (flow == ABC) EACH_LANE {
    v[0][l] = a * (sin(x[2][l]) + COS(x[1][l]));
    v[1][l] = a * (sin(x[0][l]) + COS(x[2][l]));
    v[2][l] = a * (sin(x[1][l]) + COS(x[0][l]));
  }
  else EACH_LANE {
    v[0][l] = a * sin(x[1][l]);
    v[1][l] = v[2][l] = 0;
  }
}

static inline double distance(int cube, double r, double x, double y, double z) {
  double a = fmax(fabs(x) - r, 0), b = fmax(fabs(y) - r, 0), c = fmax(fabs(z) - r, 0);
  return cube ? sqrt(a * a + b * b + c * c) : fmax(sqrt(x * x + y * y + z * z) - r, 0);
}

/* One Heun step from x to y, whose noise has the standard deviation `kick`. */
static inline void step(Problem p, double kick, uint64_t *rng, Points x, Points y) {
  double noise[4][LANES];
  Points v, u;
  /* AVX2 cannot convert 64-bit integers, so these draws would stop Box-Muller vectorising. */
  for (int i = 0; i < 4; i++) EACH_LANE noise[i][l] = uniform(rng + l);
  for (int i = 0; i < 4; i += 2) EACH_LANE {
    float rho = sqrtf(-2 * logf(noise[i][l])), phi = 2 * M_PI * noise[i + 1][l];
    noise[i][l] = kick * rho * sinf(phi);
    noise[i + 1][l] = kick * rho * sinf(phi + (float)M_PI_2);
  }
  velocity(p.flow, p.amplitude, x, v);
  for (int i = 0; i < 3; i++) EACH_LANE y[i][l] = x[i][l] + p.dt * v[i][l] + noise[i][l];
  velocity(p.flow, p.amplitude, y, u);
  for (int i = 0; i < 3; i++) EACH_LANE y[i][l] += p.dt * (u[i][l] - v[i][l]) / 2;
}

/* A site's entry, which is made on the first visit. */
static inline Site *find(Table *table, uint64_t key) {
  uint64_t j = key * GOLDEN >> (64 - SLOT_BITS);
  while (table->sites[j].key && table->sites[j].key != key) j = (j + 1) % SLOTS;
  if (!table->sites[j].key) {
    table->sites[j] = (Site){key, 1};
    if (++table->used > SLOTS * 0.9) fail("The table of sites is full. Shorten T.");
  }
  return table->sites + j;
}

static inline int bin_of(double x, int bins) {
  long bin = (long)floor(x / (2 * M_PI) * bins) % bins;
  return bin < 0 ? bin + bins : bin;
}

/* Fills one row of `rows` for each of LANES paths. */
static void run_batch(Problem p, uint64_t seed, double *rows, int columns) {
  double kick = p.eps * sqrt(p.dt);
  /* So wide that a step can reach only the site nearest to its start. */
  double h = 2 * (p.r + 4 * kick + 3 * fabs(p.amplitude) * p.dt);
  Table *tables = zeros(LANES, sizeof *tables);
  uint64_t rng[LANES];
  Points x, y, shift, site, from, to;
  double exponent[LANES], volume[LANES] = {0};
  for (int l = 0; l < LANES; l++) {
    rng[l] = uniform(&seed) * 0x1p63;
    for (int i = 0; i < 3; i++) {
      x[i][l] = 2 * M_PI * uniform(rng + l);
      shift[i][l] = h * uniform(rng + l);
    }
  }
  for (long t = 1; t <= p.steps; t++) {
    step(p, kick, rng, x, y);
    for (int i = 0; i < 3; i++) EACH_LANE {
      site[i][l] = rint((x[i][l] - shift[i][l]) / h);
      from[i][l] = x[i][l] - shift[i][l] - h * site[i][l];
      to[i][l] = y[i][l] - shift[i][l] - h * site[i][l];
    }
    EACH_LANE {
      double d0 = distance(p.cube, p.r, from[0][l], from[1][l], from[2][l]);
      double d1 = distance(p.cube, p.r, to[0][l], to[1][l], to[2][l]);
      exponent[l] = 2 * d0 * d1 / (kick * kick);
    }
    for (int l = 0; l < LANES; l++) {
      if (exponent[l] > 14) continue; /* A chance below 1e-6. */
      uint64_t key = 1;
      for (int i = 0; i < 3; i++) key = extend_key(key, site[i][l]);
      Site *near = find(tables + l, key);
      if (near->survival < 1e-12) continue;
      double hit = near->survival * exp(-exponent[l]);
      near->survival -= hit;
      volume[l] += hit * h * h * h;
      if (t <= p.steps / 4) continue;
      int across = bin_of(x[0][l] - from[0][l], p.bins);
      int up = bin_of(x[1][l] - from[1][l], p.bins);
      rows[l * columns + 3 + across * p.bins + up] += hit * h * h * h;
    }
    memcpy(x, y, sizeof x);
    for (int mark = 0; mark < 3; mark++)
      if (t == p.steps >> (4 - 2 * mark))
        for (int l = 0; l < LANES; l++) rows[l * columns + mark] = volume[l];
  }
  free(tables);
}

int main(int argc, char **argv) {
  if (argc != 11) fail("usage: sausage FLOW A EPS SHAPE R DT T PATHS SEED BINS");
  Problem p = {.flow = atoi(argv[1]), .amplitude = atof(argv[2]), .eps = atof(argv[3]),
               .cube = atoi(argv[4]), .r = atof(argv[5]), .dt = atof(argv[6]),
               .bins = atoi(argv[10])};
  p.steps = lround(atof(argv[7]) / p.dt);
  long batches = (atol(argv[8]) + LANES - 1) / LANES;
  int columns = 3 + p.bins * p.bins;
  uint64_t seed = atoll(argv[9]) * 1000003ULL;
  double *rows = zeros(batches * LANES * columns, sizeof *rows);
#pragma omp parallel for schedule(dynamic)
  for (long b = 0; b < batches; b++)
    run_batch(p, seed + b, rows + b * LANES * columns, columns);
  print_rows(rows, batches * LANES, columns);
}
