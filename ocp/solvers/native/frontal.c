/* Irons's frontal method: L S L' of a symmetric matrix, S being a given diagonal of signs.
 *
 * The unknowns are eliminated in order, a panel at a time. Those that have met an eliminated one make up the front,
 * a small dense matrix. On a chain of stages its size does not grow with their number. */

#define PANEL 24
#define DEPENDENT 1e-15 /* a pivot this far below its diagonal entry is rounding error */

typedef struct {
  int pivots, size;
  int* unknowns;  /* of its front, in order; the pivots come first */
  double* factor; /* the pivots' rows of L', each of `size` entries, with the reciprocals on the diagonal */
} Panel;

typedef struct {
  int stride;
  int* slots;       /* for each unknown in the front, its place there */
  double* entries;  /* the upper triangle */
  double* previous; /* those of the last panel's front */
  double* taken;    /* for each unknown, what elimination has taken from its diagonal entry */
} Front;

/* Begins the front of a panel with what eliminating the panel `before` it leaves. */
static void advance(Front* front, const Panel* before, const Panel* panel, const double* signs) {
  double* previous = front->entries;
  front->entries = front->previous, front->previous = previous;
  EACH(i, panel->size) {
    front->slots[panel->unknowns[i]] = i;
    memset(front->entries + i * front->stride + i, 0, (panel->size - i) * sizeof(double));
  }
  if (!before) return;
  const int size = before->size, pivots = before->pivots, apart = size + CHUNK;
  int slots[size], run_ends[size]; /* a run of unknowns stays together in the new front */
  for (int i = size - 1; i >= pivots; --i) {
    slots[i] = front->slots[before->unknowns[i]];
    run_ends[i] = i + 1 < size && slots[i + 1] == slots[i] + 1 ? run_ends[i + 1] : i + 1;
  }
  int chosen[PANEL];
  double weights[PANEL][GROUP], updates[GROUP * apart];
  for (int top = pivots; top < size; top += GROUP) {
    int count = 0; /* of the pivots that meet these rows */
    EACH(k, pivots) {
      const Quad entries = *(const Quad*)(before->factor + k * size + top);
      *(Quad*)weights[count] = entries * signs[before->unknowns[0] + k];
      chosen[count] = k;
      count += (entries[0] != 0) | (entries[1] != 0) | (entries[2] != 0) | (entries[3] != 0);
    }
    combine_group(count, chosen, weights, before->factor + top, size, size - top, updates + top, apart);
    for (int i = top; i < top + GROUP && i < size; ++i) {
      const double *restrict from = previous + i * front->stride, *restrict update = updates + (i - top) * apart;
      front->taken[before->unknowns[i]] += fabs(update[i]);
      for (int start = i; start < size; start = run_ends[start]) {
        double* restrict to = front->entries + slots[i] * front->stride + slots[start];
        EACH(j, run_ends[start] - start) to[j] = from[start + j] - update[start + j];
      }
    }
  }
}

/* An unknown whose row depends on earlier ones is left out. */
static void eliminate(const Front* front, const Panel* panel, const double* signs) {
  const int size = panel->size, first = panel->unknowns[0];
  double weights[PANEL], update[size + CHUNK];
  EACH(i, panel->pivots) {
    const double* from = front->entries + i * front->stride;
    double* restrict to = panel->factor + i * size;
    EACH(k, i) weights[k] = panel->factor[k * size + i] * signs[first + k];
    combine(i, weights, 1, panel->factor + i, size, size - i, update);
    const double sign = signs[first + i], pivot = sign * (from[i] - update[0]);
    const double reciprocal = pivot > DEPENDENT * (front->taken[first + i] + fabs(update[0])) ? 1 / sqrt(pivot) : 0;
    for (int j = i + 1; j < size; ++j) to[j] = (from[j] - update[j - i]) * (sign * reciprocal);
    to[i] = reciprocal;
  }
}

/* Replaces a right-hand side by the solution. */
static void substitute(int count, const Panel* panels, const double* signs, double* right) {
  for (const Panel* panel = panels; panel < panels + count; ++panel) {
    const int size = panel->size, pivots = panel->pivots;
    double *restrict own = right + panel->unknowns[0], update[size + CHUNK];
    EACH(i, pivots) {
      const double* row = panel->factor + i * size;
      const double value = own[i] *= row[i];
      for (int j = i + 1; j < pivots; ++j) own[j] -= row[j] * value;
    }
    combine(pivots, own, 1, panel->factor + pivots, size, size - pivots, update);
    for (int j = pivots; j < size; ++j) right[panel->unknowns[j]] -= update[j - pivots];
    EACH(i, pivots) own[i] *= signs[panel->unknowns[i]];
  }
  for (const Panel* panel = panels + count; panel-- > panels;) {
    const int size = panel->size, pivots = panel->pivots;
    double* own = right + panel->unknowns[0];
    double later[size];
    for (int j = pivots; j < size; ++j) later[j] = right[panel->unknowns[j]];
    EACH(i, pivots) own[i] -= dot(size - pivots, panel->factor + i * size + pivots, later + pivots);
    for (int i = pivots - 1; i >= 0; --i) {
      const double value = own[i] *= panel->factor[i * size + i];
      EACH(k, i) own[k] -= panel->factor[k * size + i] * value;
    }
  }
}
