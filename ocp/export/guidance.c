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

static ${name}_status command_by(const double *state, const double *control, const double *gain, int node,
    const double *estimate, const double *actual, double *command) {
  double u[NU], square = 0;
  int is_planned = 0;
  if (!actual) actual = estimate;
  TRY(check_finite(estimate, NX));
  for (int i = 0; i < NU; ++i) {
    double correction = 0;
    for (int j = 0; j < NX; ++j) correction += gain[i * NX + j] * (estimate[j] - state[j]);
    u[i] = control[i] + correction;
    is_planned |= control[i] != 0;
  }
  for (const struct limit *limit = limits; limit->applies; ++limit) {
    double size;
    if (!limit->applies[node]) continue;
    limit->size(&${name}_times[node], actual, u, &size);
    TRY(check_finite(&size, 1));
    const double factor = size > 0 ? fmin(fmax(size, limit->minimum), limit->maximum) / size : 0;
    for (int i = 0; i < NU; ++i) u[i] *= factor;
  }
  for (int i = 0; i < NU; ++i) square += u[i] * u[i];
  if (!is_planned && sqrt(square) < least_burn) memset(u, 0, sizeof u);
  return deliver(command, u, NU);
}

${name}_status ${name}_command(int node, const double *estimate, const double *actual, double *command) {
  TRY(check_index(node, ${NAME}_SEGMENTS));
  return command_by(${name}_states[node], ${name}_controls[node], ${name}_gains[node], node, estimate, actual, command);
}

${name}_status ${name}_policy_command(const ${name}_policy *policy, int node, const double *estimate,
    const double *actual, double *command) {
  TRY(check_index(node, ${NAME}_SEGMENTS));
  return command_by(policy->states[node], policy->controls[node], policy->gains[node], node, estimate, actual, command);
}

void ${name}_exported_policy(${name}_policy *policy) {
  memcpy(policy->states, ${name}_states, sizeof policy->states);
  memcpy(policy->controls, ${name}_controls, sizeof policy->controls);
  memcpy(policy->gains, ${name}_gains, sizeof policy->gains);
}

${name}_status ${name}_load_policy(${name}_policy *policy, const double *values, int count) {
  const int width = 1 + NX + NU + NU * NX, rows = (count - 2) / width, first = ${NAME}_SEGMENTS - rows;
  const double rounding = 1e-9 * (${name}_times[${NAME}_SEGMENTS] - ${name}_times[0]);
  if (rows < 1 || first < 0 || count != 2 + rows * width) return ${NAME}_BAD_ARGUMENT;
  TRY(check_finite(values, count));
  if (values[0] != NX || values[1] != NU) return ${NAME}_BAD_ARGUMENT;

  /* A replan may start inside a segment, whose command has been given by then. */
  const int is_late = values[2] > ${name}_times[first] + rounding && values[2] < ${name}_times[first + 1];
  for (int row = is_late; row < rows; ++row) {
    const double *time = values + 2 + row * width, *control = time + 1 + NX;
    if (fabs(*time - ${name}_times[first + row]) > rounding) return ${NAME}_BAD_ARGUMENT;
    for (int i = 0; i < NU; ++i) /* the slopes of a linear control are not in the table */
      if (${name}_slopes[first + row][i] != 0 && control[i] != ${name}_controls[first + row][i]) return ${NAME}_BAD_ARGUMENT;
  }
  for (int row = is_late; row < rows; ++row) {
    const double *state = values + 3 + row * width;
    copy(policy->states[first + row], state, NX);
    copy(policy->controls[first + row], state + NX, NU);
    copy(policy->gains[first + row], state + NX + NU, NU * NX);
  }
  return ${NAME}_OK;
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
enum noise { FILTER_NOISE, TRUE_NOISE };

/* Across the part of a segment from `start` to `end`, after its impulse if `burn`. */
static ${name}_status advance(int node, double start, double end, int burn, enum noise noise, const double *state,
    const double *control, double *next, double *A, double *B, double *Q) {
  const int n = A || B || Q ? PACKED : NX;
  const double span = end - start;
  double y[PACKED], a[NX * NX], b[NX * NU], q[NX * NX], setting[2 * NU + 2];
  TRY(check_finite(state, NX));
  TRY(deliver(setting, control, NU));
  setting[NU] = noise;
  copy(setting + NU + 1, ${name}_slopes[node], NU);
  setting[2 * NU + 1] = ${name}_times[node];
  (burn ? eval_begin : eval_resume)(&start, &span, state, setting, y);
#if !${NAME}_DISCRETE
  for (const struct kick *kick = kicks; Q && kick->add; ++kick) {
    if (kick->time <= start || kick->time > end) continue;
    TRY(integrate(eval_variations, n, node, start, kick->time - start, y, setting));
    kick->add(&kick->time, y, y);
    start = kick->time;
  }
  TRY(integrate(n == NX ? eval_flown : eval_variations, n, node, start, end - start, y, setting));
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
static const double *error_cause(int node, const double *command) {
  return !execution_model[node] ? NULL : error_of_nominal ? ${name}_controls[node] : command;
}

static double time_of(const ${name}_filter *filter) {
  return filter->is_between ? filter->time : ${name}_times[filter->node];
}

#if ${NAME}_WAITING
#define LATEST latest

/* Until its cut-off has passed, a correction's estimate keeps up with the latest one. */
static void apply_cut_offs(${name}_filter *filter, int last_usable) {
  for (const struct cut_off *cut = cut_offs; cut->node >= 0; ++cut) {
    const int is_in_time = !filter->is_between || filter->time <= cut->deadline;
    if (cut->last_usable == last_usable && is_in_time) copy(filter->waiting[cut->place], filter->latest, NX);
  }
  copy(filter->estimate, filter->latest, NX);
  for (const struct cut_off *cut = cut_offs; cut->node >= 0; ++cut) {
    if (cut->node == filter->node && !filter->is_between) copy(filter->estimate, filter->waiting[cut->place], NX);
  }
}

/* Until `end`, with the command and with no measurements. */
static ${name}_status carry_waiting(${name}_filter *filter, const double *command, double end) {
  const int node = filter->node;
  for (const struct cut_off *cut = cut_offs; cut->node >= 0; ++cut) {
    double *estimate = filter->waiting[cut->place];
    if (cut->last_usable <= node && node < cut->node)
      TRY(advance(node, time_of(filter), end, !filter->is_between, FILTER_NOISE, estimate, command, estimate, NULL,
          NULL, NULL));
  }
  return ${NAME}_OK;
}
#else
#define LATEST estimate
#define apply_cut_offs(filter, last_usable) (void)0
#define carry_waiting(filter, command, end) ${NAME}_OK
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
  apply_cut_offs(&fresh, -1); /* those that precede every measurement */
  *filter = fresh;
  return ${NAME}_OK;
}

/* The nominal state at the filter's epoch, if the filter has a use for it. */
static ${name}_status nominal_for(const ${name}_filter *filter, double *nominal) {
  const int node = filter->node;
  copy(nominal, ${name}_states[node], NX);
  if (!(linearised && filter->is_between)) return ${NAME}_OK;
  return advance(node, ${name}_times[node], filter->time, 1, FILTER_NOISE, nominal, ${name}_controls[node], nominal,
      NULL, NULL, NULL);
}

/* What the measurement would make of the filter. */
static ${name}_status weigh(const ${name}_filter *filter, int sensor, const double *measurement, double *estimate,
    double *factor, double *residual, double *sigmas) {
  double nominal[NX], prior[NX * NX];
  TRY(check_index(filter->node, ${NAME}_SEGMENTS + 1));
  TRY(check_index(sensor, ${NAME}_SENSORS));
  TRY(check_finite(measurement, ${name}_sensors[sensor].size));
  TRY(current_factor(filter, prior));
  TRY(nominal_for(filter, nominal));
  const double time = time_of(filter);
  sensor_models[sensor].update(&time, filter->LATEST, prior, measurement, nominal, estimate, factor, residual, sigmas);
  return ${NAME}_OK;
}

${name}_status ${name}_residual(const ${name}_filter *filter, int sensor, const double *measurement, double *residual,
    double *sigmas) {
  double estimate[NX], factor[NX * NX], rows[${NAME}_MAX_READING], size;
  TRY(weigh(filter, sensor, measurement, estimate, factor, rows, &size));
  TRY(check_finite(&size, 1));
  TRY(deliver(residual, rows, ${name}_sensors[sensor].size));
  return deliver(sigmas, &size, 1);
}

${name}_status ${name}_update(${name}_filter *filter, int sensor, const double *measurement) {
  const int node = filter->node;
  double estimate[NX], prior[NX * NX], factor[NX * NX], sigmas;
  TRY(weigh(filter, sensor, measurement, estimate, factor, NULL, &sigmas));
  if (sensor_models[sensor].gate > 0 && sigmas > sensor_models[sensor].gate) return ${NAME}_REJECTED;
  if (node > 0 && ${name}_cutoffs[node] > 0 && !filter->is_between) {
    double A[NX * NX], Q[NX * NX];
    TRY(advance(node - 1, cutoff_time(node), ${name}_times[node], 0, FILTER_NOISE, estimate, filter->command,
        estimate, A, NULL, Q));
    copy(prior, factor, NX * NX);
    eval_prior(prior, A, NULL, Q, NULL, NULL, factor);
  }
  return adopt(filter, node, estimate, factor);
}

/* To `end`, which is the time of the next node if the filter `arrives` there. */
static ${name}_status predict_until(${name}_filter *filter, const double *command, double end, int arrives) {
  const int node = filter->node, burn = !filter->is_between;
  const double start = time_of(filter), length = ${name}_times[node + 1] - ${name}_times[node];
  double estimate[NX], nominal[NX], before[NX * NX], factor[NX * NX], A[NX * NX], B[NX * NU], Q[NX * NX];
  ${name}_filter next = *filter;

  if (linearised) {
    TRY(nominal_for(filter, nominal));
    TRY(advance(node, start, end, burn, FILTER_NOISE, filter->LATEST, command, estimate, NULL, NULL, NULL));
    TRY(advance(node, start, end, burn, FILTER_NOISE, nominal, command, NULL, A, B, Q));
  } else {
    TRY(advance(node, start, end, burn, FILTER_NOISE, filter->LATEST, command, estimate, A, B, Q));
  }

  /* A thrust's error lasts the whole segment. The filter takes it as the white noise of the same total effect. */
  for (int i = 0; i < NX * NU; ++i)
    if (is_thrust[i % NU] && end > start) B[i] *= sqrt(length / (end - start));
  const double *cause = error_cause(node, command);
  TRY(current_factor(filter, before));
  eval_prior(before, A, cause ? B : NULL, Q, cause, &execution_model[node], factor);

  TRY(carry_waiting(&next, command, end));
  next.time = end;
  next.is_between = !arrives;
  TRY(adopt(&next, node + arrives, estimate, factor));
  copy(next.command, command, NU);
  *filter = next;
  return ${NAME}_OK;
}

${name}_status ${name}_predict(${name}_filter *filter, const double *command) {
  TRY(check_index(filter->node, ${NAME}_SEGMENTS));
  return predict_until(filter, command, ${name}_times[filter->node + 1], 1);
}

#if !${NAME}_DISCRETE
${name}_status ${name}_advance(${name}_filter *filter, const double *command, double time) {
  TRY(check_index(filter->node, ${NAME}_SEGMENTS));
  if (!(time >= time_of(filter) && time <= ${name}_times[filter->node + 1])) return ${NAME}_BAD_ARGUMENT;
  return time > time_of(filter) ? predict_until(filter, command, time, 0) : ${NAME}_OK;
}
#endif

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

${name}_status ${name}_update(void *short_filter, int sensor, const double *measurement) {
  ${name}_filter filter = lengthened(short_filter);
  TRY(${name}_factored_update(&filter, sensor, measurement));
  memcpy(short_filter, &filter, SHORT_FILTER);
  return ${NAME}_OK;
}

${name}_status ${name}_predict(void *short_filter, const double *command) {
  ${name}_filter filter = lengthened(short_filter);
  TRY(${name}_factored_predict(&filter, command));
  memcpy(short_filter, &filter, SHORT_FILTER);
  return ${NAME}_OK;
}

#ifndef ${NAME}_FLIGHT_ONLY
#include "${name}_simulation.inc"
#endif
