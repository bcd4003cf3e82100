/* $banner */
#include "$name.h"

#include <math.h>
#include <string.h>

#define NX ${NAME}_NX
#define NU ${NAME}_NU
#define STAGES $stages
#define PACKED $packed /* the state, its sensitivities and the lower triangle of Q */
#define TRY(call) do { const ${name}_status status = (call); if (status != ${NAME}_OK) return status; } while (0)

#include "${name}_equations.inc"
#include "${name}_tables.inc"

static ${name}_status check_finite(const double *values, int count) {
  for (int i = 0; i < count; ++i)
    if (!isfinite(values[i])) return ${NAME}_NOT_FINITE;
  return ${NAME}_OK;
}

static ${name}_status check_index(int index, int count) {
  return index >= 0 && index < count ? ${NAME}_OK : ${NAME}_BAD_ARGUMENT;
}

static void copy(double *to, const double *from, int count) {
  if (to) memmove(to, from, (size_t)count * sizeof *to);
}

static ${name}_status deliver(double *to, const double *from, int count) {
  TRY(check_finite(from, count));
  copy(to, from, count);
  return ${NAME}_OK;
}

${name}_status ${name}_command(int node, const double *estimate, const double *actual, double *command) {
  double u[NU];
  if (!actual) actual = estimate;
  TRY(check_index(node, ${NAME}_SEGMENTS));
  TRY(check_finite(estimate, NX));
  for (int i = 0; i < NU; ++i) {
    double correction = 0;
    for (int j = 0; j < NX; ++j) correction += ${name}_gains[node][i * NX + j] * (estimate[j] - ${name}_states[node][j]);
    u[i] = ${name}_controls[node][i] + correction;
  }
  for (const struct limit *limit = limits; limit->applies; ++limit) {
    double size;
    if (!limit->applies[node]) continue;
    limit->size(&${name}_times[node], actual, u, &size);
    TRY(check_finite(&size, 1));
    const double factor = size > 0 ? fmin(fmax(size, limit->minimum), limit->maximum) / size : 0;
    for (int i = 0; i < NU; ++i) u[i] *= factor;
  }
  return deliver(command, u, NU);
}

#if !${NAME}_DISCRETE
typedef void equation(const double *t, const double *y, const double *u, double *rate);

${name}_status ${name}_dynamics(double t, const double *state, const double *control, double *rate) {
  double result[NX];
  eval_motion(&t, state, control, result);
  return deliver(rate, result, NX);
}

static double weighted(const double *weights, int count, double slopes[][PACKED], int i) {
  double sum = 0;
  for (int stage = 0; stage < count; ++stage) sum += weights[stage] * slopes[stage][i];
  return sum;
}

/* One Dormand-Prince 8(5,3) step of the first n entries. Returns its error over the allowed one, or NaN. */
static double attempt(equation *rate, int n, double t, double h, const double *y, const double *u,
    const double *floors, double *end) {
  double slopes[STAGES][PACKED], fifth = 0, third = 0;
  for (int stage = 0; stage < STAGES; ++stage) {
    const double time = t + rk_c[stage] * h;
    for (int i = 0; i < n; ++i) end[i] = y[i] + h * weighted(rk_a[stage], stage, slopes, i);
    rate(&time, end, u, slopes[stage]);
  }
  for (int i = 0; i < n; ++i) {
    end[i] = y[i] + h * weighted(rk_b, STAGES, slopes, i);
    /* Far from its origin, time is rounded coarsely, and no step is short enough to avoid that noise. */
    const double size = floors[i] + fabs(end[i]), jitter = time_rounding * fabs(t * (slopes[STAGES - 1][i] - slopes[0][i]));
    const double allowed = tolerance * (i < NX ? 1 : slack) * size + fmin(jitter, most_jitter * size);
    const double e5 = weighted(rk_error5, STAGES, slopes, i) / allowed;
    const double e3 = weighted(rk_error3, STAGES, slopes, i) / allowed;
    fifth += e5 * e5;
    third += e3 * e3;
  }
  return h * fifth / sqrt(fifth + 0.01 * third + 1e-300);
}

static ${name}_status integrate(equation *rate, int n, int node, double start, double span, double *y,
    const double *u) {
  const double longest = (${name}_times[node + 1] - ${name}_times[node]) / (double)${name}_steps[node];
  double left = span, proposed = longest, floors[PACKED], end[PACKED];
  eval_floors(&start, &span, y, u, floors);
  for (long tried = 0; left > 0; ++tried) {
    if (tried == ${name}_most_steps[node]) return ${NAME}_STEP_LIMIT;
    const double h = left / ceil(left / proposed * (1 - 1e-9));
    const double error = attempt(rate, n, start + (span - left), h, y, u, floors, end);
    proposed = fmin(h * fmin(fmax(0.9 * pow(error, -0.125), 0.2), 6), longest);
    if (error <= 1) {
      proposed = fmax(proposed, h);
      copy(y, end, n);
      left -= h;
    }
  }
  return ${NAME}_OK;
}
#endif

/* The filter leaves out the noise of the processes that it ignores. */
enum noise { BELIEVED_NOISE, TRUE_NOISE };

/* Across the part of a segment from `start` to `end`, after its impulse if `burn`. */
static ${name}_status advance(int node, double start, double end, int burn, enum noise noise, const double *state,
    const double *control, double *next, double *A, double *B, double *Q) {
  const int n = A || B || Q ? PACKED : NX;
  const double span = end - start;
  double y[PACKED], a[NX * NX], b[NX * NU], q[NX * NX], setting[NU + 1];
  TRY(check_finite(state, NX));
  TRY(deliver(setting, control, NU));
  setting[NU] = noise;
  (burn ? eval_begin : eval_resume)(&start, &span, state, setting, y);
#if ${NAME}_DISCRETE
  (void)node;
#else
  TRY(integrate(n == NX ? eval_motion : eval_variations, n, node, start, span, y, setting));
#endif
  TRY(check_finite(y, n));
  if (n == PACKED) {
    eval_unpack(y, control, a, b, q);
    copy(A, a, NX * NX);
    copy(B, b, NX * NU);
    copy(Q, q, NX * NX);
  }
  copy(next, y, NX);
  return ${NAME}_OK;
}

${name}_status ${name}_propagate(int node, const double *state, const double *control, double *next,
    double *A, double *B, double *Q) {
  TRY(check_index(node, ${NAME}_SEGMENTS));
  return advance(node, ${name}_times[node], ${name}_times[node + 1], 1, TRUE_NOISE, state, control, next, A, B, Q);
}

static double cutoff_time(int node) {
  return ${name}_times[node] - ${name}_cutoffs[node];
}

/* The control whose size sets the execution error, or NULL where there is none. */
static const double *erring(int node, const double *command) {
  return !has_execution_error[node] ? NULL : error_of_nominal ? ${name}_controls[node] : command;
}

#if ${NAME}_WAITING
#define LATEST latest

/* Until its cut-off has passed, a correction's estimate keeps up with the latest one. */
static void apply_cut_offs(${name}_filter *filter, int last_reading) {
  for (const struct cut_off *cut = cut_offs; cut->node >= 0; ++cut) {
    if (cut->last_reading == last_reading) copy(filter->waiting[cut->place], filter->latest, NX);
  }
  copy(filter->estimate, filter->latest, NX);
  for (const struct cut_off *cut = cut_offs; cut->node >= 0; ++cut) {
    if (cut->node == filter->node) copy(filter->estimate, filter->waiting[cut->place], NX);
  }
}

/* To the next node, with the command and with no readings. */
static ${name}_status carry_waiting(${name}_filter *filter, const double *command) {
  const int node = filter->node;
  for (const struct cut_off *cut = cut_offs; cut->node >= 0; ++cut) {
    double *estimate = filter->waiting[cut->place];
    if (cut->last_reading <= node && node < cut->node)
      TRY(${name}_propagate(node, estimate, command, estimate, NULL, NULL, NULL));
  }
  return ${NAME}_OK;
}
#else
#define LATEST estimate
#define apply_cut_offs(filter, last_reading) (void)0
#define carry_waiting(filter, command) ${NAME}_OK
#endif

/* An entry of S S'. */
static double product(const double *factor, int row, int column) {
  double sum = 0;
  for (int k = 0; k < NX; ++k) sum += factor[row * NX + k] * factor[column * NX + k];
  return sum;
}

/* The filter's own factor; or, if the caller has set the covariance, a factor of that. */
static ${name}_status current_factor(const ${name}_filter *filter, double *factor) {
  const double *covariance = filter->covariance, rounding = 1e-14 * NX;
  int is_current = 1;
  TRY(check_finite(covariance, NX * NX));
  for (int i = 0; i < NX; ++i) {
    for (int j = 0; j <= i; ++j) {
      const double size = sqrt(covariance[i * NX + i]) * sqrt(covariance[j * NX + j]);
      is_current &= fabs(covariance[i * NX + j] - product(filter->factor, i, j)) <= rounding * size;
    }
  }
  if (is_current) copy(factor, filter->factor, NX * NX);
  else eval_cholesky(covariance, factor);
  return ${NAME}_OK;
}

static ${name}_status adopt(${name}_filter *filter, int node, const double *estimate, const double *factor) {
  double covariance[NX * NX];
  for (int i = 0; i < NX * NX; ++i) covariance[i] = product(factor, i / NX, i % NX);
  TRY(check_finite(estimate, NX));
  TRY(deliver(filter->covariance, covariance, NX * NX));
  copy(filter->factor, factor, NX * NX);
  copy(filter->LATEST, estimate, NX);
  filter->node = node;
  apply_cut_offs(filter, node);
  return ${NAME}_OK;
}

${name}_status ${name}_start(${name}_filter *filter, const double *estimate) {
  ${name}_filter fresh;
  memset(&fresh, 0, sizeof fresh);
  TRY(adopt(&fresh, 0, estimate, initial_factor));
  apply_cut_offs(&fresh, -1); /* those that precede every reading */
  *filter = fresh;
  return ${NAME}_OK;
}

${name}_status ${name}_update(${name}_filter *filter, int sensor, const double *reading) {
  const int node = filter->node;
  double estimate[NX], prior[NX * NX], factor[NX * NX];
  TRY(check_index(node, ${NAME}_SEGMENTS + 1));
  TRY(check_index(sensor, ${NAME}_SENSORS));
  TRY(check_finite(reading, ${name}_sensors[sensor].size));
  TRY(current_factor(filter, prior));
  sensor_models[sensor].update(&${name}_times[node], filter->LATEST, prior, reading, ${name}_states[node], estimate,
      factor);
  if (node > 0 && ${name}_cutoffs[node] > 0) {
    double A[NX * NX], Q[NX * NX];
    TRY(advance(node - 1, cutoff_time(node), ${name}_times[node], 0, BELIEVED_NOISE, estimate, filter->command,
        estimate, A, NULL, Q));
    copy(prior, factor, NX * NX);
    eval_prior(prior, A, NULL, Q, NULL, factor);
  }
  return adopt(filter, node, estimate, factor);
}

${name}_status ${name}_predict(${name}_filter *filter, const double *command) {
  const int node = filter->node;
  double estimate[NX], before[NX * NX], factor[NX * NX], A[NX * NX], B[NX * NU], Q[NX * NX];
  ${name}_filter next = *filter;
  TRY(check_index(node, ${NAME}_SEGMENTS));
  TRY(advance(node, ${name}_times[node], ${name}_times[node + 1], 1, BELIEVED_NOISE, filter->LATEST, command,
      estimate, linearised ? NULL : A, linearised ? NULL : B, linearised ? NULL : Q));
  if (linearised)
    TRY(advance(node, ${name}_times[node], ${name}_times[node + 1], 1, BELIEVED_NOISE, ${name}_states[node], command,
        NULL, A, B, Q));
  const double *cause = erring(node, command);
  TRY(current_factor(filter, before));
  eval_prior(before, A, cause ? B : NULL, Q, cause, factor);
  TRY(carry_waiting(&next, command));
  TRY(adopt(&next, node + 1, estimate, factor));
  copy(next.command, command, NU);
  *filter = next;
  return ${NAME}_OK;
}

/* The plain names, for a filter that ends before its factor. */
#undef ${name}_start
#undef ${name}_update
#undef ${name}_predict
#define SHORT_FILTER offsetof(${name}_filter, factor)

static ${name}_filter lengthened(const void *short_filter) {
  ${name}_filter filter;
  memset(&filter, 0, sizeof filter);
  memcpy(&filter, short_filter, SHORT_FILTER);
  return filter;
}

${name}_status ${name}_start(void *short_filter, const double *estimate) {
  ${name}_filter filter;
  TRY(${name}_factored_start(&filter, estimate));
  memcpy(short_filter, &filter, SHORT_FILTER);
  return ${NAME}_OK;
}

${name}_status ${name}_update(void *short_filter, int sensor, const double *reading) {
  ${name}_filter filter = lengthened(short_filter);
  TRY(${name}_factored_update(&filter, sensor, reading));
  memcpy(short_filter, &filter, SHORT_FILTER);
  return ${NAME}_OK;
}

${name}_status ${name}_predict(void *short_filter, const double *command) {
  ${name}_filter filter = lengthened(short_filter);
  TRY(${name}_factored_predict(&filter, command));
  memcpy(short_filter, &filter, SHORT_FILTER);
  return ${NAME}_OK;
}

${name}_status ${name}_simulate_start(const double *draws, double *estimate, double *truth) {
  double guessed[NX], actual[NX];
  eval_scatter(${name}_states[0], draws, guessed, actual);
  TRY(deliver(truth, actual, NX));
  return deliver(estimate, guessed, NX);
}

${name}_status ${name}_simulate_reading(int node, int sensor, const double *truth, const double *draws,
    double *reading) {
  double result[${NAME}_MAX_READING];
  TRY(check_index(node, ${NAME}_SEGMENTS + 1));
  TRY(check_index(sensor, ${NAME}_SENSORS));
  sensor_models[sensor].read(&${name}_times[node], truth, draws, result);
  return deliver(reading, result, ${name}_sensors[sensor].size);
}

/* Across a part of a segment, in its share of the segment's substeps. */
static ${name}_status drift(int node, double start, double end, int burn, int substeps, double *truth,
    const double *control, const double *draws) {
  const double share = end > start ? (end - start) / (${name}_times[node + 1] - ${name}_times[node]) : 1;
  const int pieces = (int)ceil(substeps * share);
  const double length = (end - start) / pieces;
  for (int piece = 0; piece < pieces; ++piece) {
    const double until = piece + 1 < pieces ? start + (piece + 1) * length : end;
    double next[NX], Q[NX * NX] = {0};
    TRY(advance(node, start + piece * length, until, burn && !piece, TRUE_NOISE, truth, control, next, NULL, NULL,
        noisy ? Q : NULL));
    eval_disturb(next, Q, draws + piece * NX, truth);
  }
  return check_finite(truth, NX);
}

static ${name}_status simulate(int node, int substeps, double *truth, const double *command, const double *draws,
    double *sighted) {
  double executed[NU] = {0}, seen[NX], next[NX];
  if (erring(node, command)) eval_execution_error(erring(node, command), draws, executed);
  for (int i = 0; i < NU; ++i) executed[i] += command[i];
  copy(seen, truth, NX);
  TRY(drift(node, ${name}_times[node], cutoff_time(node + 1), 1, substeps, seen, executed, draws + NU));
  copy(next, seen, NX);
  if (${name}_cutoffs[node + 1] > 0)
    TRY(drift(node, cutoff_time(node + 1), ${name}_times[node + 1], 0, substeps, next, executed,
        draws + NU + substeps * NX));
  copy(sighted, seen, NX);
  copy(truth, next, NX);
  return ${NAME}_OK;
}

${name}_status ${name}_simulate_segment(int node, double *truth, const double *command, const double *draws,
    double *sighted) {
  TRY(check_index(node, ${NAME}_SEGMENTS));
  return simulate(node, 1, truth, command, draws, sighted);
}

${name}_status ${name}_simulate_substeps(int node, double *truth, const double *command, const double *draws,
    double *sighted) {
  TRY(check_index(node, ${NAME}_SEGMENTS));
  return simulate(node, ${name}_substeps[node], truth, command, draws, sighted);
}
