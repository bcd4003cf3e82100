/* Mehrotra's primal-dual interior-point method, from an infeasible start. It proves no infeasibility: it just fails. */

#define MAX_ITERATIONS 80
#define MAX_REFINEMENTS 3
#define REFINED 0.1 /* what a step may leave of the equations, over their residual */
#define CLOSING 1e-2 /* an error below which the iterates should keep improving... */
#define PATIENCE 6   /* ...within this many iterations */
#define LEAST_STEP 1e-4
#define LEAST_SHARE 0.9 /* of the way to the boundary, after a short predictor */
#define MOST_SHARE 0.99
#define FARTHEST_START 1e3 /* from its lower bound, for a scalar in a very wide box */
#define IS_BOXED(i) (p->upper[i] < HUGE_VAL)

/* z is the dual slack. A scalar with an upper bound also has its `room` below that, and that bound's `price`. */
typedef struct {
  double *x, *y, *z, *room, *price;
} Point;

typedef struct {
  System system;
  Point at, step;
  double *primal, *dual; /* the residuals */
  double *shift, *aims, *upper_aims, *on_rows, *on_variables, *weighted, *weighted_dual;
} Solver;

static int allocate(Solver* solver) {
  System* s = &solver->system;
  const Program* p = s->program;
  Point* points[] = {&solver->at, &solver->step};
  EACH(i, 2) *points[i] = (Point){NUMBERS(p->variables), NUMBERS(p->rows), NUMBERS(p->variables), NUMBERS(p->scalars), NUMBERS(p->scalars)};
  solver->primal = NUMBERS(p->rows), solver->on_rows = NUMBERS(p->rows);
  solver->dual = NUMBERS(p->variables), solver->shift = NUMBERS(p->variables);
  solver->on_variables = NUMBERS(p->variables), solver->weighted = NUMBERS(p->variables);
  solver->weighted_dual = NUMBERS(p->variables);
  solver->aims = NUMBERS(p->scalars), solver->upper_aims = NUMBERS(p->scalars);
  return !s->out_of_memory;
}

static int scale_and_factor(System* s, const Point* at) {
  const Program* p = s->program;
  EACH(i, p->scalars) s->theta[i] = 1 / (at->z[i] / at->x[i] + (IS_BOXED(i) ? at->price[i] / at->room[i] : 0));
  EACH_CONE if (!(cone->side ? scale_semidefinite : scale_second_order)(cone, at->x + cone->start, at->z + cone->start)) return 0;
  factor(s);
  return 1;
}

/* The predictor's shifts if the target is negative, and otherwise the corrector's after that step. */
static void aim(Solver* solver, double target) {
  const System* s = &solver->system;
  const Program* p = s->program;
  const Point *at = &solver->at, *step = &solver->step;
  EACH(i, p->scalars) {
    solver->aims[i] = (target < 0 ? 0 : (target - step->x[i] * step->z[i]) / at->x[i]) - at->z[i];
    if (IS_BOXED(i))
      solver->upper_aims[i] = (target < 0 ? 0 : (target - step->room[i] * step->price[i]) / at->room[i]) - at->price[i];
    solver->shift[i] = s->theta[i] * (solver->aims[i] - solver->upper_aims[i]);
  }
  EACH_CONE {
    const int i = cone->start;
    if (target >= 0) corrected_shift(cone, target, at->x + i, at->z + i, step->x + i, step->z + i, solver->shift + i);
    else EACH(j, cone->size) solver->shift[i + j] = -at->x[i + j];
  }
}

/* Solves for the step, and again for what it leaves of the equations, until that is within `allowed`. */
static void find_step(Solver* solver, double allowed) {
  const System* s = &solver->system;
  const Program* p = s->program;
  const Point *at = &solver->at, *step = &solver->step;
  EACH(i, p->variables) step->x[i] = solver->shift[i] - solver->weighted_dual[i], step->z[i] = solver->dual[i];
  memset(step->y, 0, p->rows * sizeof(double));
  double before = HUGE_VAL;
  EACH(pass, 1 + MAX_REFINEMENTS) {
    less_rows(s, solver->primal, step->x, pass ? step->y : NULL, solver->on_rows);
    const double left = largest(p->rows, solver->on_rows);
    if (pass && (left <= allowed || left > before / 2)) break;
    before = left;
    substitute(s->panel_count, s->panels, p->signs, solver->on_rows);
    on_columns(s, solver->on_rows, solver->on_variables);
    weigh(s, solver->on_variables, solver->weighted);
    EACH(i, p->rows) step->y[i] += solver->on_rows[i];
    EACH(i, p->variables) step->x[i] += solver->weighted[i], step->z[i] -= solver->on_variables[i];
    if (allowed == HUGE_VAL) break;
  }
  EACH(i, p->scalars) if (IS_BOXED(i)) {
    /* The two prices differ by the step found. That of the farther bound is the one to work out. */
    step->room[i] = -step->x[i];
    if (at->room[i] > at->x[i]) step->price[i] = solver->upper_aims[i] + at->price[i] / at->room[i] * step->x[i];
    else step->price[i] = solver->aims[i] - at->z[i] / at->x[i] * step->x[i] - step->z[i];
    step->z[i] += step->price[i];
  }
}

/* For the primal pair (x, room) or the dual one (z, price). */
static double step_length(const System* s, const double* v, const double* dv, const double* w, const double* dw, double most) {
  const Program* p = s->program;
  EACH(i, p->scalars) {
    if (v[i] + most * dv[i] < 0) most = -v[i] / dv[i];
    if (w[i] + most * dw[i] < 0) most = -w[i] / dw[i];
  }
  EACH_CONE most = longest_step(cone, v + cone->start, dv + cone->start, most);
  return most;
}

static double complementarity(const Solver* solver, double primal, double dual) {
  const Program* p = solver->system.program;
  const Point *at = &solver->at, *step = &solver->step;
  double sum = 0;
  EACH(i, p->variables) sum += (at->x[i] + primal * step->x[i]) * (at->z[i] + dual * step->z[i]);
  EACH(i, p->scalars) sum += (at->room[i] + primal * step->room[i]) * (at->price[i] + dual * step->price[i]);
  return sum;
}

/* On the central path of the cones alone, for a program whose numbers are near one. Returns their degree. */
static int start(Solver* solver) {
  const System* s = &solver->system;
  const Point* at = &solver->at;
  const Program* p = s->program;
  int degree = p->scalars;
  EACH(i, p->scalars) {
    at->x[i] = IS_BOXED(i) ? fmin(p->upper[i] / 2, FARTHEST_START) : 1;
    at->z[i] = 1 / at->x[i];
    if (IS_BOXED(i)) at->room[i] = p->upper[i] - at->x[i], at->price[i] = 1 / at->room[i], ++degree;
  }
  EACH_CONE {
    add_identity(cone, at->x + cone->start);
    add_identity(cone, at->z + cone->start);
    degree += cone->side ? cone->side : 1;
  }
  /* A row that is far from its limit starts with that slack, or closing it would drag everything else along. */
  less_rows(s, p->b, at->x, NULL, solver->primal);
  EACH(i, p->scalars) if (!IS_BOXED(i) && p->starts[i + 1] == p->starts[i] + 1) {
    const int k = p->starts[i];
    const double extra = solver->primal[p->indices[k]] / p->values[k];
    if (!(extra > 0 && p->c[i] == 0)) continue;
    at->x[i] += extra, at->z[i] = 1 / at->x[i];
    solver->primal[p->indices[k]] = 0;
  }
  return degree;
}

/* The largest of the relative residuals and the relative gap. */
static double error_of(Solver* solver) {
  const System* s = &solver->system;
  const Program* p = s->program;
  const Point* at = &solver->at;
  less_rows(s, p->b, at->x, at->y, solver->primal);
  on_columns(s, at->y, solver->dual);
  EACH(i, p->variables) solver->dual[i] = p->c[i] - solver->dual[i] - at->z[i] + (i < p->scalars ? at->price[i] : 0);
  double cost = dot(p->variables, p->c, at->x), bound = 0;
  EACH(i, p->rows) *(p->signs[i] > 0 ? &bound : &cost) += p->b[i] * at->y[i];
  EACH(i, p->scalars) if (IS_BOXED(i)) bound -= p->upper[i] * at->price[i];
  double primal = 0;
  EACH(i, p->rows) primal = fmax(primal, fabs(solver->primal[i]) / fmax(1, fabs(p->b[i])));
  const double dual = largest(p->variables, solver->dual) / fmax(1, largest(p->variables, p->c) + largest(p->variables, at->z));
  const double gap = fmax(fabs(cost - bound), complementarity(solver, 0, 0)) / fmax(1, fabs(cost + p->constant));
  return isfinite(primal + dual + gap) ? fmax(fmax(primal, dual), gap) : HUGE_VAL;
}

static int iterate(Solver* solver, double tolerance, double* x, double* y, double* least_error) {
  System* s = &solver->system;
  const Program* p = s->program;
  const Point *at = &solver->at, *step = &solver->step;
  const int degree = start(solver);
  int iteration = 0;
  for (int best = 0; iteration < MAX_ITERATIONS; ++iteration) {
    const double error = error_of(solver);
    if (error < *least_error) {
      *least_error = error, best = iteration;
      memcpy(x, at->x, p->variables * sizeof(double));
      memcpy(y, at->y, p->rows * sizeof(double));
    }
    if (error <= tolerance || (iteration > best + PATIENCE && *least_error < CLOSING) || !scale_and_factor(s, at)) break;

    weigh(s, solver->dual, solver->weighted_dual);
    aim(solver, -1);
    find_step(solver, HUGE_VAL);
    double primal = step_length(s, at->x, step->x, at->room, step->room, 1);
    double dual = step_length(s, at->z, step->z, at->price, step->price, 1);
    const double gap = complementarity(solver, 0, 0), reach = fmin(primal, dual);
    const double centring = pow(fmin(complementarity(solver, primal, dual) / gap, 1), 3);

    aim(solver, centring * gap / degree);
    find_step(solver, REFINED * fmax(tolerance, largest(p->rows, solver->primal)));
    const double share = LEAST_SHARE + (MOST_SHARE - LEAST_SHARE) * reach;
    primal = share * step_length(s, at->x, step->x, at->room, step->room, 1 / share);
    dual = share * step_length(s, at->z, step->z, at->price, step->price, 1 / share);
    if (!(fmax(primal, dual) > LEAST_STEP)) break;
    EACH(i, p->variables) at->x[i] += primal * step->x[i], at->z[i] += dual * step->z[i];
    EACH(i, p->scalars) at->room[i] += primal * step->room[i], at->price[i] += dual * step->price[i];
    EACH(i, p->rows) at->y[i] += (p->signs[i] > 0 ? dual : primal) * step->y[i];
  }
  return iteration;
}

/* Writes the best iterate and its error, and returns the number of iterations. */
int solve(const Program* program, double tolerance, double* x, double* y, double* error) {
  Solver solver = {.system.program = program};
  *error = HUGE_VAL;
  const int iterations = set_up(&solver.system) && allocate(&solver) ? iterate(&solver, tolerance, x, y, error) : 0;
  release(&solver.system);
  return iterations;
}
