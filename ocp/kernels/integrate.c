/* Adaptive integration of many rows. It follows apply.c, and _engine.py defines the Runge-Kutta method and the limits.
 * Each lane has its own time and step, so a row's result does not depend on its neighbours.
 * `_stepped` in _integrator.py is the same algorithm in NumPy, without the short pair. */

#define NEAREST_CACHE 32768 /* bytes */
#define REMEMBERED (16 * STAGES) /* evaluations of the clock */

/* The tapes, which `Integrator` describes. */
enum { BEFORE, CLOCK, RATE, AFTER, TAPES };
/* The first results of BEFORE. The moving entries follow, and then the fixed values. */
enum { START, END, FIRST_STEP, MOVING };

typedef struct {
  Tape clock, rate;
  const double *floors, *tolerances;
  double time_rounding;
  Vector *registers, *in, *y, *slopes;
  Vector* remembered; /* each a time, and the clock's results at it */
  ptrdiff_t remembered_count, count; /* the second counts the evaluations for the present rows */
  double* evaluations; /* of each tape, in rows */
  int vectors;
} Stepper;

#define EACH_STATE EACH_VECTOR for (ptrdiff_t i = 0, at = v; i < n; ++i, at += vectors)
#define SLOPE(stage) slopes[stage * n * vectors + at]
#define ABSOLUTE(x) ((Vector)((Mask)(x) & 0x7fffffffffffffff))
#define CHOSEN(condition, a, b) ((Vector)(((Mask)(condition) & (Mask)(a)) | (~(Mask)(condition) & (Mask)(b))))
#define STAGE(index, fraction, combination)            \
  EACH_STATE in[at] = y[at] + h[v] * (combination);    \
  EACH_VECTOR time[v] = t[v] + fraction * h[v];        \
  slope_at(stepper, time, slopes + index * n * vectors);

/* The rate's last inputs are the `time` and the clock's results. Most rows ask for the same times in the same order,
 * so those of the last rows are looked up by their count. */
static void slope_at(Stepper* stepper, Vector* time, Vector* slope) {
  const ptrdiff_t count = stepper->count++;
  const int vectors = stepper->vectors;
  const size_t size = (1 + stepper->clock.outputs) * vectors;
  if (stepper->clock.outputs) {
    Vector* known = stepper->remembered + count % REMEMBERED * size;
    if (count >= stepper->remembered_count || memcmp(known, time, vectors * sizeof(Vector))) {
      memcpy(known, time, vectors * sizeof(Vector));
      evaluate(&stepper->clock, stepper->registers, time, known + vectors, vectors);
      stepper->evaluations[CLOCK] += vectors * LANES;
      stepper->remembered_count += count == stepper->remembered_count;
    }
    for (size_t i = vectors; i < size; ++i) time[i] = known[i];
  }
  evaluate(&stepper->rate, stepper->registers, stepper->in, slope, vectors);
  stepper->evaluations[RATE] += vectors * LANES;
}

/* A tape must round as CasADi does, but here a fused multiply-add is both quicker and more accurate. */
#pragma GCC push_options
#pragma GCC optimize("fp-contract=fast")

#define BEGIN_ATTEMPT                                                                \
  const ptrdiff_t n = stepper->rate.outputs;                                         \
  const int vectors = stepper->vectors;                                              \
  Vector *in = stepper->in, *y = stepper->y, *slopes = stepper->slopes;              \
  Vector* time = in + (stepper->rate.inputs - stepper->clock.outputs - 1) * vectors;

/* One step of the short pair from y. The new state is left at the start of `in`. An error over 1, or NaN, rejects it. */
static void attempt_short(Stepper* stepper, const Vector* restrict t, const Vector* restrict h, Vector* error) {
  BEGIN_ATTEMPT
  Vector squares[MOST_VECTORS];
  EACH_VECTOR squares[v] = SPREAD(0.0);
  ALL_SHORT_STAGES
  EACH_STATE {
    const Vector end = y[at] + h[v] * (SHORT_SOLUTION);
    const Vector share = (SHORT_ERROR) / (stepper->tolerances[i] * (stepper->floors[i] + ABSOLUTE(end)));
    in[at] = end;
    squares[v] += share * share + 0 * end;
  }
  EACH_VECTOR error[v] = ABSOLUTE(h[v]) * BY_LANES(sqrt(a), squares[v], squares[v]);
}

/* Likewise by the Dormand-Prince pair. */
static void attempt(Stepper* stepper, const Vector* restrict t, const Vector* restrict h, Vector* error) {
  BEGIN_ATTEMPT
  Vector fifth[MOST_VECTORS], third[MOST_VECTORS];
  EACH_VECTOR fifth[v] = third[v] = SPREAD(0.0);
  ALL_STAGES
  EACH_STATE {
    const Vector end = y[at] + h[v] * (SOLUTION);
    const Vector size = stepper->floors[i] + ABSOLUTE(end), most = MOST_JITTER * size;
    const Vector jitter = stepper->time_rounding * ABSOLUTE(t[v]) * ABSOLUTE(SLOPE((STAGES - 1)) - SLOPE(0));
    const Vector weight = 1 / (stepper->tolerances[i] * size + CHOSEN(jitter < most, jitter, most));
    const Vector error5 = (ERROR5) * weight, error3 = (ERROR3) * weight;
    in[at] = end;
    fifth[v] += error5 * error5 + 0 * end;
    third[v] += error3 * error3;
  }
  EACH_VECTOR {
    const Vector square = fifth[v] + 0.01 * third[v] + 1e-300;
    error[v] = ABSOLUTE(h[v]) * fifth[v] / BY_LANES(sqrt(a), square, square);
  }
}

#pragma GCC pop_options

static int is_any(Mask mask) {
  long long any = 0;
  for (int lane = 0; lane < LANES; ++lane) any |= mask[lane];
  return any != 0;
}

/* From the results of BEFORE to the moving entries at the end, and the `steps`, which are -1 where a row fails.
 * `begun` and `ended` have `stride` vectors for each entry. */
static void advance(Stepper* stepper, const Vector* begun, Vector* ended, Vector* steps, ptrdiff_t stride) {
  const ptrdiff_t n = stepper->rate.outputs, given = stepper->rate.inputs - stepper->clock.outputs - 1;
  const int vectors = stepper->vectors;
  Vector *in = stepper->in, *y = stepper->y;
  for (ptrdiff_t i = 0; i < given; ++i) EACH_VECTOR (i < n ? y : in)[i * vectors + v] = begun[(MOVING + i) * stride + v];

  const Vector* start = begun + START * stride;
  Vector t[MOST_VECTORS], elapsed[MOST_VECTORS], left[MOST_VECTORS], proposed[MOST_VECTORS];
  Vector h[MOST_VECTORS], error[MOST_VECTORS], accepted[MOST_VECTORS];
  Vector ideal[MOST_VECTORS]; /* the step that would just have met the tolerance, at the last accepted one */
  int has_short_span = 0;
  stepper->count = 0;
  EACH_VECTOR {
    const Vector first_step = begun[FIRST_STEP * stride + v];
    t[v] = start[v];
    left[v] = begun[END * stride + v] - start[v];
    proposed[v] = first_step * ABSOLUTE(left[v]);
    steps[v] = ideal[v] = elapsed[v] = SPREAD(0.0);
    h[v] = WHERE(first_step * SHORT_SPAN >= 1, left[v]);
    has_short_span |= is_any(h[v] != 0);
  }

  if (has_short_span) {
    attempt_short(stepper, t, h, error);
    EACH_VECTOR {
      accepted[v] = TRUTH((error[v] <= 1) & (h[v] != 0));
      left[v] -= accepted[v] * h[v];
      steps[v] = accepted[v] * SHORT_SPAN;
    }
    EACH_STATE y[at] = CHOSEN(accepted[v] != 0, in[at], y[at]);
  }

  for (int tries = 0;; ++tries) {
    int running = 0;
    EACH_VECTOR {
      const Vector ratio = ABSOLUTE(left[v]) / proposed[v] * (1 - 1e-9), pieces = BY_LANES(ceil(a), ratio, ratio);
      const Mask going = (left[v] != 0) & (pieces < (tries < MAX_TRIES ? MAX_PIECES : 0));
      steps[v] = CHOSEN((left[v] != 0) & ~going, SPREAD(-1.0), steps[v]);
      h[v] = WHERE(going, left[v] / pieces);
      left[v] = WHERE(going, left[v]);
      running |= is_any(going);
    }
    if (!running) break;

    attempt(stepper, t, h, error);
    EACH_VECTOR {
      const Vector room = 1 / BY_LANES(sqrt(sqrt(sqrt(a))), error[v], error[v]), now = ABSOLUTE(h[v]) * room;
      const Mask is_good = (error[v] <= 1) & (h[v] != 0);
      /* Where the steps are shrinking, expect them to go on doing so. That avoids most rejections. */
      const Vector trend = now / ideal[v];
      const Vector factor = 0.9 * room * CHOSEN(is_good & (trend < 1) & (trend > 0.3), trend, SPREAD(1.0));
      proposed[v] = ABSOLUTE(h[v]) * CHOSEN(factor > 6, SPREAD(6.0), CHOSEN(factor > 0.2, factor, SPREAD(0.2)));
      ideal[v] = CHOSEN(is_good, now, ideal[v]);
      accepted[v] = TRUTH(is_good);
      elapsed[v] += accepted[v] * h[v];
      t[v] = start[v] + elapsed[v];
      left[v] -= accepted[v] * h[v];
      steps[v] += accepted[v];
    }
    EACH_STATE y[at] = CHOSEN(accepted[v] != 0, in[at], y[at]);
  }
  EACH_STATE ended[i * stride + v] = y[at];
}

/* `tables` holds the inputs and then the outputs, of which the last is the steps. The work goes on from row `first`,
 * and adds to each tape's `evaluations`. Returns the row to go on from, or -1 if memory runs out. */
ptrdiff_t integrate(const Tape* whole, const Table* tables, int count, const double* floors, const double* tolerances,
                    double time_rounding, ptrdiff_t first, double* evaluations) {
  const ptrdiff_t rows = tables[count - 1].rows, n = whole[RATE].outputs;
  const ptrdiff_t inputs = whole[BEFORE].inputs, outputs = whole[AFTER].outputs;
  /* Machine code takes no more vectors than keep its slopes in the nearest cache. */
  ptrdiff_t most_vectors = MOST_VECTORS;
  while (whole[RATE].compiled && most_vectors > 1 && most_vectors * STAGES * n * sizeof(Vector) > NEAREST_CACHE)
    most_vectors /= 2;
  const int narrow = vectors_for(rows - first, most_vectors);
  const int vectors = narrow * vectors_for((rows - first + narrow - 1) / narrow, MOST_VECTORS / narrow);
  const int folds = rows - first > vectors * LANES;

  size_t registers = 0, bytes = (inputs + outputs + 1) * sizeof(Column);
  for (const Tape* tape = whole; tape < whole + TAPES; ++tape) {
    registers = (size_t)tape->registers > registers ? tape->registers : registers;
    bytes += room_to_shorten(tape);
  }
  const size_t outer = inputs + n + whole[BEFORE].outputs + outputs + 1 + registers;
  const size_t inner = whole[RATE].inputs + (1 + STAGES) * n + REMEMBERED * (1 + whole[CLOCK].outputs);
  void* memory;
  Vector* in = allocated(&memory, outer * vectors + inner * narrow, bytes);
  if (!in) return -1;
  Vector *ended = in + inputs * vectors, *begun = ended + n * vectors;
  Vector *out = begun + whole[BEFORE].outputs * vectors, *steps = out + outputs * vectors;
  Stepper stepper = {.floors = floors, .tolerances = tolerances, .time_rounding = time_rounding, .vectors = narrow};
  stepper.evaluations = evaluations;
  stepper.registers = steps + vectors;
  stepper.in = stepper.registers + registers * vectors;
  stepper.y = stepper.in + whole[RATE].inputs * narrow;
  stepper.slopes = stepper.y + n * narrow;
  stepper.remembered = stepper.slopes + STAGES * n * narrow;
  Column* columns = (Column*)(stepper.in + inner * narrow);
  list_columns(tables, count, columns);

  char* room = (char*)(columns + inputs + outputs + 1);
  const Tape before = folds ? shortened(whole + BEFORE, columns, inputs, stepper.registers, &room) : whole[BEFORE];
  const Tape after = folds ? shortened(whole + AFTER, columns, inputs, stepper.registers, &room) : whole[AFTER];
  stepper.clock = shortened(whole + CLOCK, NULL, 0, stepper.registers, &room);
  stepper.rate = shortened(whole + RATE, NULL, 0, stepper.registers, &room);

  const double most = evaluations[RATE] + WORK_PER_CALL / (1.0 + whole[RATE].length + whole[CLOCK].length);
  for (; first < rows && evaluations[RATE] < most; first += vectors * LANES) {
    gather_inputs(in, columns, inputs, folds, first, rows, vectors);
    evaluate(&before, stepper.registers, in, begun, vectors);
    for (int v = 0; v < vectors; v += narrow) advance(&stepper, begun + v, ended + v, steps + v, vectors);
    evaluate(&after, stepper.registers, in, out, vectors);
    for (ptrdiff_t i = 0; i < outputs; ++i)
      EACH_VECTOR out[i * vectors + v] = CHOSEN(steps[v] < 0, SPREAD((double)NAN), out[i * vectors + v]);
    for (ptrdiff_t i = 0; i <= outputs; ++i) scatter(out + i * vectors, columns[inputs + i], first, rows, vectors);
  }
  free(memory);
  return first;
}
