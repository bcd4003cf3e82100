/* The Newton system of: minimise c' x + d' f subject to A x + F f = b, with x in cones and f free.
 *
 *     [ A theta A'  F ] [dy]
 *     [ F'          0 ] [df]
 *
 * Its unknowns are numbered together, each entry of f after the last row that holds it. So f is stored among y, and
 * d among b. */

#define WIDEST_FRONT 500 /* beyond this the program is no chain, and a sparse solver is the quicker */

typedef struct {
  int rows, variables, scalars, cones, links;
  const int *starts, *indices;      /* A by columns, the scalars first */
  const int *link_rows, *link_free; /* the entries of F, by rows */
  const int *sides, *sizes;         /* of the cones */
  const double *values, *link_values;
  const double* signs; /* 1 for an entry of y, and -1 for one of f */
  const double *b, *c;
  const double* upper; /* the scalars lie between zero and these */
  double constant;     /* of the cost */
} Program;

typedef struct {
  const Program* program;
  Cone* cones;
  double* theta; /* of the scalars */
  int panel_count;
  Panel* panels;
  int *first_block, *next_block; /* for each panel, a list of the scalars and then cones whose first row it holds */
  Front front;
  void** memory;
  int allocated, out_of_memory;
} System;

#define NUMBERS(count) zeros(s, count, sizeof(double))
#define INTEGERS(count) zeros(s, count, sizeof(int))
#define EACH_CONE for (const Cone* cone = s->cones; cone < s->cones + p->cones; ++cone)
#define EACH_ENTRY(k, column) for (int k = p->starts[column]; k < p->starts[column + 1]; ++k)
#define NONE -1

static void* zeros(System* s, long count, int size) {
  void* block = s->memory[s->allocated++] = calloc(count * size + CHUNK * sizeof(double), 1);
  s->out_of_memory |= !block;
  return block;
}

/* `place` is zero for each row, before and after. */
static int set_up_cone(System* s, Cone* cone, int* place) {
  const Program* p = s->program;
  int low = p->rows, high = NONE;
  for (int k = p->starts[cone->start]; k < p->starts[cone->start + cone->size]; ++k) {
    const int row = p->indices[k];
    cone->count += !place[row], place[row] = 1;
    low = row < low ? row : low, high = row > high ? row : high;
  }
  if (cone->count > WIDEST_FRONT || cone->size > WIDEST_FRONT) return 0;
  cone->rows = INTEGERS(cone->count);
  const int groups = (cone->count + GROUP - 1) / GROUP;
  cone->groups = zeros(s, groups, sizeof(Group));
  cone->theta = NUMBERS(cone->size * cone->size);
  cone->scaling = NUMBERS(2 * cone->size);
  int* variables = INTEGERS(groups * cone->size);
  double(*weights)[GROUP] = NUMBERS(groups * cone->size * GROUP);
  if (s->out_of_memory) return 0;
  for (int row = low, next = 0; row <= high; ++row)
    if (place[row]) cone->rows[next] = row, place[row] = next++;
  EACH(i, groups) cone->groups[i] = (Group){0, variables + i * cone->size, weights + i * cone->size};
  EACH(j, cone->size) EACH_ENTRY(k, cone->start + j) {
    Group* group = cone->groups + place[p->indices[k]] / GROUP;
    if (!group->count || group->variables[group->count - 1] != j) group->variables[group->count++] = j;
    group->weights[group->count - 1][place[p->indices[k]] % GROUP] += p->values[k];
  }
  EACH(i, cone->count) place[cone->rows[i]] = 0;
  return 1;
}

/* A block of variables is added to the front with its first row, and brings the others in with it. */
static void list_block(System* s, int block, int count, const int* rows, int* entering) {
  if (!count) return;
  const int panel = rows[0] / PANEL;
  s->next_block[block] = s->first_block[panel], s->first_block[panel] = block;
  EACH(i, count) entering[rows[i]] = panel < entering[rows[i]] ? panel : entering[rows[i]];
}

/* `entering` gives the first panel whose front holds each unknown. */
static int set_up_panels(System* s, const int* entering) {
  const int rows = s->program->rows;
  EACH(i, rows) for (int k = entering[i]; k <= i / PANEL; ++k)
    if (++s->panels[k].size > WIDEST_FRONT) return 0;
  EACH(k, s->panel_count) {
    Panel* panel = s->panels + k;
    panel->pivots = rows - k * PANEL < PANEL ? rows - k * PANEL : PANEL;
    panel->unknowns = INTEGERS(panel->size);
    panel->factor = NUMBERS(panel->pivots * panel->size);
    s->front.stride = panel->size > s->front.stride ? panel->size : s->front.stride;
    panel->size = 0;
  }
  const int stride = s->front.stride;
  s->front = (Front){stride, INTEGERS(rows), NUMBERS(stride * stride), NUMBERS(stride * stride), NUMBERS(rows)};
  if (s->out_of_memory) return 0;
  EACH(i, rows) for (int k = entering[i]; k <= i / PANEL; ++k) s->panels[k].unknowns[s->panels[k].size++] = i;
  return 1;
}

/* False for a program that is no chain, or if memory runs out. `release` follows in any case. */
static int set_up(System* s) {
  const Program* p = s->program;
  const int most_other_arrays = 64;
  s->panel_count = (p->rows + PANEL - 1) / PANEL;
  s->memory = malloc((6 * p->cones + 2 * s->panel_count + most_other_arrays) * sizeof(void*));
  if (!s->memory) return 0;
  int* by_row = INTEGERS(p->rows);
  s->cones = zeros(s, p->cones, sizeof(Cone));
  s->panels = zeros(s, s->panel_count, sizeof(Panel));
  s->first_block = INTEGERS(s->panel_count), s->next_block = INTEGERS(p->scalars + p->cones);
  s->theta = NUMBERS(p->scalars);
  if (s->out_of_memory) return 0;
  for (int k = 0, start = p->scalars; k < p->cones; start += p->sizes[k++]) {
    s->cones[k] = (Cone){.side = p->sides[k], .start = start, .size = p->sizes[k]};
    if (!set_up_cone(s, s->cones + k, by_row)) return 0;
  }
  EACH(k, s->panel_count) s->first_block[k] = NONE;
  EACH(i, p->rows) by_row[i] = i / PANEL;
  EACH(i, p->scalars) list_block(s, i, p->starts[i + 1] - p->starts[i], p->indices + p->starts[i], by_row);
  EACH(k, p->cones) list_block(s, p->scalars + k, s->cones[k].count, s->cones[k].rows, by_row);
  for (int k = p->links - 1; k >= 0; --k) by_row[p->link_free[k]] = p->link_rows[k] / PANEL;
  return set_up_panels(s, by_row);
}

static void release(System* s) {
  while (s->allocated) free(s->memory[--s->allocated]);
  free(s->memory);
}

static void add_scalar(const System* s, int i) {
  const Program* p = s->program;
  const Front* front = &s->front;
  EACH_ENTRY(k, i) {
    double* row = front->entries + front->slots[p->indices[k]] * front->stride;
    const double weight = s->theta[i] * p->values[k];
    for (int l = k; l < p->starts[i + 1]; ++l) row[front->slots[p->indices[l]]] += weight * p->values[l];
  }
}

/* With the present theta of the scalars and the cones. */
static void factor(System* s) {
  const Program* p = s->program;
  Front* front = &s->front;
  memset(front->taken, 0, p->rows * sizeof(double));
  for (int k = 0, link = 0; k < s->panel_count; ++k) {
    advance(front, k ? s->panels + k - 1 : NULL, s->panels + k, p->signs);
    for (int block = s->first_block[k]; block != NONE; block = s->next_block[block]) {
      if (block < p->scalars) add_scalar(s, block);
      else add_cone(s->cones + block - p->scalars, front);
    }
    for (; link < p->links && p->link_rows[link] / PANEL == k; ++link)
      front->entries[front->slots[p->link_rows[link]] * front->stride + front->slots[p->link_free[link]]] += p->link_values[link];
    eliminate(front, s->panels + k, p->signs);
  }
}

/* out = from - (A x + F f) in the rows, and from - F' y in the places of f. */
static void less_rows(const System* s, const double* from, const double* x, const double* y, double* out) {
  const Program* p = s->program;
  memcpy(out, from, p->rows * sizeof(double));
  EACH(i, p->scalars) EACH_ENTRY(k, i) out[p->indices[k]] -= p->values[k] * x[i];
  EACH_CONE for (int top = 0; top < cone->count; top += GROUP) {
    const Group* group = cone->groups + top / GROUP;
    Quad sums = {0};
    EACH(k, group->count) sums += *(Quad*)group->weights[k] * x[cone->start + group->variables[k]];
    for (int i = top; i < top + GROUP && i < cone->count; ++i) out[cone->rows[i]] -= sums[i - top];
  }
  for (int k = 0; y && k < p->links;) {
    const int row = p->link_rows[k];
    double sum = 0;
    for (; k < p->links && p->link_rows[k] == row; ++k) {
      sum += p->link_values[k] * y[p->link_free[k]];
      out[p->link_free[k]] -= p->link_values[k] * y[row];
    }
    out[row] -= sum;
  }
}

/* out = A' y */
static void on_columns(const System* s, const double* y, double* out) {
  const Program* p = s->program;
  EACH(i, p->scalars) {
    double sum = 0;
    EACH_ENTRY(k, i) sum += p->values[k] * y[p->indices[k]];
    out[i] = sum;
  }
  EACH_CONE {
    Quad sums[cone->size];
    memset(sums, 0, sizeof sums);
    for (int top = 0; top < cone->count; top += GROUP) {
      const Group* group = cone->groups + top / GROUP;
      const int* rows = cone->rows + top; /* padded with zeros, which have no weight */
      const Quad own = {y[rows[0]], y[rows[1]], y[rows[2]], y[rows[3]]};
      EACH(k, group->count) sums[group->variables[k]] += *(Quad*)group->weights[k] * own;
    }
    EACH(j, cone->size) out[cone->start + j] = sums[j][0] + sums[j][1] + sums[j][2] + sums[j][3];
  }
}

/* out = theta v. What one cone writes past its end, the next overwrites. */
static void weigh(const System* s, const double* v, double* out) {
  const Program* p = s->program;
  EACH(i, p->scalars) out[i] = s->theta[i] * v[i];
  EACH_CONE combine(cone->size, v + cone->start, 1, cone->theta, cone->size, cone->size, out + cone->start);
}
