/* $banner
 *
 * Flies the closed loop once. For each node it prints the true state, the estimate and the command as CSV.
 *
 *   demo [SEED]    with random errors
 *   demo nominal   with no errors
 *   demo -         with standard normal draws read from standard input */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "$name.h"

#define STATES (${NAME}_NX - ${NAME}_UNCERTAIN) /* the problem's own, without its uncertain parameters */

static enum { RANDOM, NOMINAL, GIVEN } source = RANDOM;
static uint64_t seed = 0;

/* SplitMix64 (Steele, Lea and Flood), mapped to (0, 1]. */
static double uniform(void) {
  uint64_t z = seed += UINT64_C(0x9e3779b97f4a7c15);
  z = (z ^ (z >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
  z = (z ^ (z >> 27)) * UINT64_C(0x94d049bb133111eb);
  return ldexp((double)(((z ^ (z >> 31)) >> 11) + 1), -53);
}

static const double *draw(int count) {
  static double draws[${NAME}_MAX_DRAWS];
  for (int i = 0; i < count; ++i) {
    if (source == RANDOM) {
      const double radius = sqrt(-2 * log(uniform()));
      draws[i] = radius * cos(2 * acos(-1.0) * uniform());
    } else if (source == GIVEN && scanf("%lf", &draws[i]) != 1) {
      fputs("demo: expected another number on standard input\n", stderr);
      exit(2);
    }
  }
  return draws;
}

static void require(${name}_status status, int node) {
  if (status == ${NAME}_OK || status == ${NAME}_REJECTED) return;
  fprintf(stderr, "demo: the flight is lost at node %d, with status %d\n", node, (int)status);
  exit(1);
}

static void print_names(const char *kind, const char *const *names, int count) {
  for (int i = 0; i < count; ++i) {
    printf(",\"%s ", kind);
    for (const char *letter = names[i]; *letter; ++letter) {
      if (*letter == '"') putchar('"');
      putchar(*letter);
    }
    putchar('"');
  }
}

static void print_values(const double *values, int count) {
  for (int i = 0; i < count; ++i) printf(",%.17g", values[i]);
}

static int understand(const char *argument) {
  if (!strcmp(argument, "nominal")) source = NOMINAL;
  if (!strcmp(argument, "-")) source = GIVEN;
  seed = strtoull(argument, NULL, 10);
  return source != RANDOM || (*argument && strspn(argument, "0123456789") == strlen(argument));
}

#if !${NAME}_DISCRETE
/* Across a segment with measurements in it, of which `due` is the first. Returns the first that is left. */
static const ${name}_measurement *track(const ${name}_measurement *due, ${name}_filter *filter, double *truth,
    const double *command) {
  const int node = due->node, arc_draws = ${NAME}_NX * ${name}_substeps[node];
  double executed[${NAME}_NU], measured[${NAME}_MAX_READING], now = ${name}_times[node];
  require(${name}_simulate_execution(node, command, draw(${NAME}_NU), executed), node);
  for (; due->node == node; ++due) {
    if (due->time > now) require(${name}_simulate_arc(node, now, due->time, truth, executed, draw(arc_draws)), node);
    now = due->time;
    const double *noise = draw(${name}_sensors[due->sensor].draws);
    require(${name}_simulate_measurement(now, due->sensor, truth, noise, measured), node);
    require(${name}_advance(filter, command, now), node);
    require(${name}_update(filter, due->sensor, measured), node);
  }
  require(${name}_simulate_arc(node, now, ${name}_times[node + 1], truth, executed, draw(arc_draws)), node);
  return due;
}
#else
#define track(due, filter, truth, command) due
#endif

int main(int argc, char **argv) {
  if (argc > 2 || (argc == 2 && !understand(argv[1]))) {
    fputs("usage: demo [SEED | nominal | -]\n", stderr);
    return 2;
  }
  fputs("node,time", stdout);
  print_names("true", ${name}_state_names, STATES);
  print_names("estimated", ${name}_state_names, STATES);
  print_names("commanded", ${name}_control_names, ${NAME}_NU);
  putchar('\n');

  ${name}_filter filter;
  double truth[${NAME}_NX], sighted[${NAME}_NX], first[${NAME}_NX], reading[${NAME}_MAX_READING];
  require(${name}_simulate_start(draw(2 * ${NAME}_NX), first, truth), 0);
  require(${name}_start(&filter, first), 0);
  memcpy(sighted, truth, sizeof truth);
  const double *estimate = ${NAME}_SENSORS ? filter.estimate : truth;
  const ${name}_measurement *due = ${name}_measurements;
  for (int node = 0;; ++node) {
    double command[${NAME}_NU] = {0};
    for (int sensor = 0; sensor < ${NAME}_SENSORS; ++sensor) {
      if (!${name}_sensors[sensor].planned[node]) continue;
      require(${name}_simulate_reading(node, sensor, sighted, draw(${name}_sensors[sensor].draws), reading), node);
      require(${name}_update(&filter, sensor, reading), node);
    }
    if (node < ${NAME}_SEGMENTS) require(${name}_command(node, estimate, truth, command), node);

    printf("%d,%.17g", node, ${name}_times[node]);
    print_values(truth, STATES);
    print_values(estimate, STATES);
    print_values(command, ${NAME}_NU);
    putchar('\n');
    if (node == ${NAME}_SEGMENTS) return 0;

    if (due->node == node) {
      due = track(due, &filter, truth, command);
      memcpy(sighted, truth, sizeof truth);
    } else {
      const int needed = ${NAME}_NU + 2 * ${NAME}_NX * ${name}_substeps[node];
      require(${name}_simulate_substeps(node, truth, command, draw(needed), sighted), node);
    }
    if (${NAME}_SENSORS) require(${name}_predict(&filter, command), node);
  }
}
