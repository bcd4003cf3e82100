/* $banner
 *
 * The dynamics, the navigation filter and the guidance law of one design, by $method.
 * C99. It needs libm alone, allocates nothing and keeps no state, so any thread may call it.
 *
 *   ${name}_filter filter;
 *   double command[${NAME}_NU];
 *   ${name}_start(&filter, ${name}_states[0]);
 *   while (filter.node < ${NAME}_SEGMENTS) {
 *     ${name}_update(&filter, sensor, reading);    (for each measurement at this node)
 *     ${name}_command(filter.node, filter.estimate, NULL, command);
 *     ${name}_advance(&filter, command, time);     (for each measurement between this node and the next,
 *     ${name}_update(&filter, sensor, reading);     in order)
 *     ${name}_predict(&filter, command);           (on to the next node)
 *   }
 *
 * All numbers are in the problem's own units, and matrices are stored by rows. An output may be the same
 * array as an input. A function that does not return ${NAME}_OK has changed none of its outputs. */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_NX $nx /* the problem's state, followed by its uncertain parameters */
#define ${NAME}_UNCERTAIN $uncertain /* how many of those there are */
#define ${NAME}_NU $nu
#define ${NAME}_SEGMENTS $segments /* between nodes 0 to ${NAME}_SEGMENTS */
#define ${NAME}_SENSORS $sensors /* 0 if the design assumes that the state is known */
#define ${NAME}_WAITING $waiting /* the most estimates that wait at once between a cut-off and its correction */
#define ${NAME}_MAX_READING $max_reading /* no sensor's measurement is longer */
#define ${NAME}_MAX_DRAWS $max_draws /* no function takes more random draws */
#define ${NAME}_IMPULSIVE $impulsive /* 1: the state may jump at a node, by an impulse or a change of phase */
#define ${NAME}_DISCRETE $discrete /* 1: the model is a map from node to node */

$indices

typedef enum {
  ${NAME}_OK = 0,
  ${NAME}_BAD_ARGUMENT, /* no such node or sensor, or a table that does not fit */
  ${NAME}_NOT_FINITE,   /* an input or a result holds NaN or infinity */
  ${NAME}_STEP_LIMIT,   /* the segment cannot be crossed accurately in ${name}_most_steps[node] steps */
  ${NAME}_REJECTED      /* the measurement lies beyond its sensor's gate; fly on without it */
} ${name}_status;

/* The design. A state is the one before any impulse at its node. Without feedback the gains are zero. */
extern const double ${name}_times[${NAME}_SEGMENTS + 1];
extern const double ${name}_states[${NAME}_SEGMENTS + 1][${NAME}_NX];
extern const double ${name}_controls[${NAME}_SEGMENTS][${NAME}_NU];
extern const double ${name}_gains[${NAME}_SEGMENTS][${NAME}_NU * ${NAME}_NX];

/* Of a linear control, and otherwise zero. At time t the thrust is command + slopes[node] (t - times[node]), and
 * every function here that takes a command flies it so. */
extern const double ${name}_slopes[${NAME}_SEGMENTS][${NAME}_NU];

/* In UTF-8. */
extern const char *const ${name}_state_names[${NAME}_NX];
extern const char *const ${name}_control_names[${NAME}_NU];

/* controls[node] + gains[node] (estimate - states[node]), scaled into any limit that saturates.
 * A limit that depends on the state is judged at `actual`, or at the estimate if that is NULL.
 * A correction below the problem's least burn comes out as zero. */
${name}_status ${name}_command(int node, const double *estimate, const double *actual, double *command);

/* A policy that can be replaced in flight. Start it as the exported one. */
typedef struct {
  double states[${NAME}_SEGMENTS][${NAME}_NX];
  double controls[${NAME}_SEGMENTS][${NAME}_NU];
  double gains[${NAME}_SEGMENTS][${NAME}_NU * ${NAME}_NX];
} ${name}_policy;
void ${name}_exported_policy(${name}_policy *policy);

/* `values` are the `count` numbers of ${name}_policy.txt, from the export of another design on the same nodes, or of a
 * replan. The nodes that it does not reach keep their commands. */
${name}_status ${name}_load_policy(${name}_policy *policy, const double *values, int count);

${name}_status ${name}_policy_command(const ${name}_policy *policy, int node, const double *estimate,
    const double *actual, double *command);

/* Carries `state` from `node` to the next one: the impulse if there is one, then the motion.
 * A = d next / d state (NX, NX), B = d next / d control (NX, NU), and Q (NX, NX) is the covariance that
 * process noise and kicks add. Each of the three may be NULL; with none of them the call is much cheaper. */
${name}_status ${name}_propagate(int node, const double *state, const double *control, double *next,
    double *A, double *B, double *Q);

#if !${NAME}_DISCRETE
/* dx/dt. */
${name}_status ${name}_dynamics(double t, const double *state, const double *control, double *rate);

/* A segment is crossed in `steps` equal Runge-Kutta steps of 12 evaluations each. They are shortened only
 * where the error estimate demands it, and no more than `most_steps` are ever tried. */
extern const long ${name}_steps[${NAME}_SEGMENTS];
extern const long ${name}_most_steps[${NAME}_SEGMENTS];
#endif

/* A square-root Kalman filter. If the design has a stated navigation error instead of measurements, its
 * sensors read the problem's state, and each such orbit solution replaces the estimate. */
typedef struct {
  int node;
  double estimate[${NAME}_NX]; /* for the node's command: without the measurements that its cut-off leaves out */
  double covariance[${NAME}_NX * ${NAME}_NX]; /* of the error in the latest estimate; it may be set */
  double command[${NAME}_NU]; /* of the segment before the node */
#if ${NAME}_WAITING
  double latest[${NAME}_NX]; /* the estimate from all measurements */
  double waiting[${NAME}_WAITING][${NAME}_NX];
#endif
  double factor[${NAME}_NX * ${NAME}_NX]; /* what the filter carries: lower-triangular S, with S S' = covariance */
  double time; /* its epoch, if `is_between` its node and the next */
  int is_between;
} ${name}_filter;

/* A caller that lays out the filter itself, from another language, may end it before `factor` and link to the plain
 * names. The covariance is then factored anew in each call, which resolves a ratio of 1e6 between two sigmas. */
#define ${name}_start ${name}_factored_start
#define ${name}_update ${name}_factored_update
#define ${name}_predict ${name}_factored_predict

/* At node 0 before any measurement, with the problem's initial error covariance. */
${name}_status ${name}_start(${name}_filter *filter, const double *estimate);

/* How long before each node its measurements are made. Zero except for orbit solutions with a cut-off. */
extern const double ${name}_cutoffs[${NAME}_SEGMENTS + 1];

/* Takes in a measurement for the filter's node, or for the time to which it has been advanced. */
${name}_status ${name}_update(${name}_filter *filter, int sensor, const double *reading);

/* The measurement less its prediction, and the size in standard deviations by which a gate judges it. Call it before
 * the update. Either output may be NULL. An orbit solution has a size of zero. */
${name}_status ${name}_residual(const ${name}_filter *filter, int sensor, const double *reading, double *residual,
    double *sigmas);

/* Goes on to the next node, allowing for process noise and for the error in executing `command`. */
${name}_status ${name}_predict(${name}_filter *filter, const double *command);

#if !${NAME}_DISCRETE
/* The same, but only as far as `time`, which is neither before the filter's own nor after the next node's. */
${name}_status ${name}_advance(${name}_filter *filter, const double *command, double time);
#endif

/* The measurements between nodes that the design counts on, in order. The last entry has a node of -1. */
typedef struct {
  int node; /* the one before it */
  int sensor;
  double time;
} ${name}_measurement;
extern const ${name}_measurement ${name}_measurements[];

typedef struct {
  const char *name;
  int size;                     /* of a measurement */
  int draws;                    /* that ${name}_simulate_reading takes */
  const unsigned char *planned; /* for each node, whether the design counts on a measurement there */
} ${name}_sensor;

/* The entry after the last sensor is empty. */
extern const ${name}_sensor ${name}_sensors[${NAME}_SENSORS + 1];

/* The problem's errors, for simulation, but not its `unmodelled` disturbances or its `operations`. All `draws` are
 * independent standard normal numbers. A build with ${NAME}_FLIGHT_ONLY has none of this. */

/* The first estimate and the true initial state, from 2 NX draws. */
${name}_status ${name}_simulate_start(const double *draws, double *estimate, double *truth);

/* `truth` is the state at the node's cut-off. */
${name}_status ${name}_simulate_reading(int node, int sensor, const double *truth, const double *draws,
    double *reading);

/* Moves `truth` to the next node, and gives its value at that node's cut-off in `sighted`, which may be NULL.
 * Takes NU draws for the execution error, NX for process noise up to the cut-off and NX for that after it. */
${name}_status ${name}_simulate_segment(int node, double *truth, const double *command, const double *draws,
    double *sighted);

/* The same, but the process noise passes through the dynamics in substeps, as in the Monte Carlo.
 * Each of the two blocks of NX draws becomes substeps[node] such blocks. */
extern const int ${name}_substeps[${NAME}_SEGMENTS];
${name}_status ${name}_simulate_substeps(int node, double *truth, const double *command, const double *draws,
    double *sighted);

/* For measurements between nodes, a segment is simulated in parts. First the command gains its execution error, from
 * NU draws. Then each arc takes substeps[node] blocks of NX draws; one from the node itself begins with any impulse. */
${name}_status ${name}_simulate_execution(int node, const double *command, const double *draws, double *executed);
${name}_status ${name}_simulate_arc(int node, double start, double end, double *truth, const double *executed,
    const double *draws);
${name}_status ${name}_simulate_measurement(double time, int sensor, const double *truth, const double *draws,
    double *measurement);

#ifdef __cplusplus
}
#endif
#endif
