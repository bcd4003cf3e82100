/* $banner
 *
 * The problem's errors, for simulation. $name.c includes this, unless ${NAME}_FLIGHT_ONLY is defined. */

${name}_status ${name}_simulate_start(const double *draws, double *estimate, double *truth) {
  double guessed[NX], actual[NX];
  eval_scatter(${name}_states[0], draws, guessed, actual);
  TRY(deliver(truth, actual, NX));
  return deliver(estimate, guessed, NX);
}

${name}_status ${name}_simulate_measurement(double time, int sensor, const double *truth, const double *draws,
    double *measurement) {
  double result[${NAME}_MAX_READING];
  TRY(check_index(sensor, ${NAME}_SENSORS));
  true_sensors[sensor].read(&time, truth, draws, result);
  return deliver(measurement, result, ${name}_sensors[sensor].size);
}

${name}_status ${name}_simulate_reading(int node, int sensor, const double *truth, const double *draws,
    double *measurement) {
  TRY(check_index(node, ${NAME}_SEGMENTS + 1));
  return ${name}_simulate_measurement(${name}_times[node], sensor, truth, draws, measurement);
}

${name}_status ${name}_simulate_execution(int node, const double *command, const double *draws, double *executed) {
  double result[NU] = {0};
  TRY(check_index(node, ${NAME}_SEGMENTS));
  if (error_cause(node, command)) eval_execution_error(error_cause(node, command), &execution_model[node], draws, result);
  for (int i = 0; i < NU; ++i) result[i] += command[i];
  return deliver(executed, result, NU);
}

/* The first kick after `start` and before `end`, or else `end`. */
static double next_kick(double start, double end) {
#if !${NAME}_DISCRETE
  for (const struct kick *kick = kicks; kick->add; ++kick)
    if (kick->time > start && kick->time < end) return kick->time;
#endif
  (void)start;
  return end;
}

/* Across a part of a segment, in its share of the segment's substeps. If there are enough, one ends at each kick. */
static ${name}_status drift(int node, double start, double end, int burn, int substeps, double *truth,
    const double *control, const double *draws) {
  const double departure = ${name}_times[node], arrival = ${name}_times[node + 1];
  int kicked = 0;
  for (double time = next_kick(departure, arrival); time < arrival; time = next_kick(time, arrival)) ++kicked;
  const int stops_at_kicks = substeps > kicked;
  const double share = end > start ? (end - start) / (arrival - departure) : 1;
  const int pieces = (int)ceil((stops_at_kicks ? substeps - kicked : substeps) * share);
  const double length = (end - start) / pieces;
  double now = start;
  for (int piece = 1; piece <= pieces; draws += NX) {
    const double even = piece < pieces ? start + piece * length : end;
    const double until = stops_at_kicks ? next_kick(now, even) : even;
    double next[NX], Q[NX * NX] = {0};
    TRY(advance(node, now, until, burn, TRUE_NOISE, truth, control, next, NULL, NULL, noisy ? Q : NULL));
    eval_disturb(next, Q, draws, truth);
    piece += until == even;
    now = until;
    burn = 0;
  }
  return check_finite(truth, NX);
}

${name}_status ${name}_simulate_arc(int node, double start, double end, double *truth, const double *executed,
    const double *draws) {
  double next[NX];
  TRY(check_index(node, ${NAME}_SEGMENTS));
  if (!(${name}_times[node] <= start && start < end && end <= ${name}_times[node + 1])) return ${NAME}_BAD_ARGUMENT;
  copy(next, truth, NX);
  TRY(drift(node, start, end, start == ${name}_times[node], ${name}_substeps[node], next, executed, draws));
  return deliver(truth, next, NX);
}

static ${name}_status simulate(int node, int substeps, double *truth, const double *command, const double *draws,
    double *sighted) {
  double executed[NU], seen[NX], next[NX];
  TRY(${name}_simulate_execution(node, command, draws, executed));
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
