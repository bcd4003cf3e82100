/* Adaptive integration of many rows. It follows tape.c, and _engine.py defines the Runge-Kutta method and the limits.
 * Each lane has its own time and step, so a row's result does not depend on its neighbours.
 * `_interpret` in _integrator.py is the same algorithm in NumPy. */

#define EACH_STATE for (ptrdiff_t i = 0, at = 0; i < n; ++i) for (int v = 0; v < vectors; ++v, ++at)
#define SLOPE(stage) slopes[stage * n * vectors + at]
#define ABSOLUTE(x) ((Vector)((Mask)(x) & 0x7fffffffffffffff))
#define CHOSEN(condition, a, b) ((Vector)(((Mask)(condition) & (Mask)(a)) | (~(Mask)(condition) & (Mask)(b))))
#define STAGE(index, fraction, combination)            \
  EACH_STATE in[at] = y[at] + h[v] * (combination);    \
  EACH_VECTOR time[v] = t[v] + fraction * h[v];        \
  evaluate(tape, registers, in, slopes + index * n * vectors, vectors);

/* One step from y. The new state is left at the start of `in`. An error over 1, or NaN, rejects it. */
static void attempt(const Tape* tape, Vector* restrict registers, Vector* restrict in, const Vector* restrict y,
                    Vector* restrict slopes, const Vector* t, const Vector* h, const double* floors,
                    const double* tolerances, double time_rounding, Vector* error, int vectors) {
  const ptrdiff_t n = tape->outputs;
  Vector* time = in + (tape->inputs - 1) * vectors;
  Vector fifth[MOST_VECTORS] = {0}, third[MOST_VECTORS] = {0};
  ALL_STAGES
  EACH_STATE {
    const Vector end = y[at] + h[v] * (SOLUTION);
    const Vector size = floors[i] + ABSOLUTE(end), most = MOST_JITTER * size;
    const Vector jitter = time_rounding * ABSOLUTE(t[v]) * ABSOLUTE(SLOPE((STAGES - 1)) - SLOPE(0));
    const Vector weight = 1 / (tolerances[i] * size + CHOSEN(jitter < most, jitter, most));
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

/* The tape maps (the moving entries, the fixed ones, t) to the rates of the first. `tables` holds the spans, the first
 * steps and the step counts, and then the states and the constants. `sources` says which of their columns each input is.
 * The states are advanced in place, from row `first`. Returns the row to go on from, or -1 if memory runs out. */
ptrdiff_t integrate(const Tape* tape, const Table* tables, const int* sources, const double* floors,
                    const double* tolerances, double time_rounding, ptrdiff_t first) {
  enum { START, END, FIRST_STEP, STEP_COUNT, STATES };
  const ptrdiff_t rows = tables[0].rows, n = tape->outputs;
  const int vectors = vectors_for(tape, rows - first);
  const size_t per_vector = tape->inputs + (1 + STAGES) * n + tape->registers;
  void* memory;
  Vector* in = allocated(&memory, per_vector * vectors, STATES + tables[3].n + tables[4].n);
  if (!in) return -1;
  Vector *y = in + tape->inputs * vectors, *slopes = y + n * vectors, *registers = slopes + STAGES * n * vectors;
  Column* columns = (Column*)(in + per_vector * vectors);
  list_columns(tables, 5, columns);

  Vector start[MOST_VECTORS], t[MOST_VECTORS], elapsed[MOST_VECTORS], left[MOST_VECTORS], proposed[MOST_VECTORS];
  Vector h[MOST_VECTORS], error[MOST_VECTORS], accepted[MOST_VECTORS], steps[MOST_VECTORS];
  Vector ideal[MOST_VECTORS]; /* the step that would just have met the tolerance, at the last accepted one */
  for (ptrdiff_t work = 0; first < rows && work < WORK_PER_CALL; first += vectors * LANES) {
    for (ptrdiff_t i = 0; i < tape->inputs - 1; ++i)
      gather((i < n ? y : in) + i * vectors, columns[STATES + sources[i]], first, rows, vectors);
    gather(start, columns[START], first, rows, vectors);
    gather(left, columns[END], first, rows, vectors);
    gather(proposed, columns[FIRST_STEP], first, rows, vectors);
    EACH_VECTOR {
      t[v] = start[v];
      left[v] -= start[v];
      proposed[v] *= ABSOLUTE(left[v]);
      steps[v] = ideal[v] = elapsed[v] = SPREAD(0.0);
    }

    for (int tries = 0;; ++tries, work += vectors * tape->length) {
      int running = 0;
      EACH_VECTOR {
        const Vector ratio = ABSOLUTE(left[v]) / proposed[v] * (1 - 1e-9), pieces = BY_LANES(ceil(a), ratio, ratio);
        const Mask going = (left[v] != 0) & (pieces < (tries < MAX_TRIES ? MAX_PIECES : 0));
        steps[v] = CHOSEN((left[v] != 0) & ~going, SPREAD(-1.0), steps[v]);
        h[v] = WHERE(going, left[v] / pieces);
        left[v] = WHERE(going, left[v]);
        for (int lane = 0; lane < LANES; ++lane) running |= going[lane] != 0;
      }
      if (!running) break;

      attempt(tape, registers, in, y, slopes, t, h, floors, tolerances, time_rounding, error, vectors);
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

    EACH_STATE y[at] = CHOSEN(steps[v] < 0, SPREAD((double)NAN), y[at]);
    for (ptrdiff_t i = 0; i < n; ++i) scatter(y + i * vectors, columns[STATES + sources[i]], first, rows, vectors);
    scatter(steps, columns[STEP_COUNT], first, rows, vectors);
  }
  free(memory);
  return first;
}
