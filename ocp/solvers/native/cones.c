/* Each cone's part of a Newton step: dx = shift - theta dz, which aims at x o z = target e.
 *
 * Second-order cones use the Nesterov-Todd scaling, and semidefinite ones the HKM direction. The corrector is
 * Mehrotra's. Toh, Todd and Tutuncu (SDPT3, 1999 and 2003) give all three. */

#define ROOT_TWO 1.4142135623730951
#define STEP_BISECTIONS 6

/* GROUP of a cone's rows, without the variables that none of them holds. */
typedef struct {
  int count, *variables;
  double (*weights)[GROUP];
} Group;

typedef struct {
  int side;         /* of a semidefinite matrix; zero for a second-order cone */
  int start, size;  /* among the variables */
  int count, *rows; /* the equations that it appears in, in order */
  Group* groups;    /* its part of those */
  double* theta;    /* size by size */
  double* scaling;  /* Z^-1; or the unit scaling point w, and then its length eta */
} Cone;

/* A vector holds the lower triangle by columns, with the entries off the diagonal times the root of two. */
static void unpack(int n, const double* vector, double* matrix) {
  EACH(j, n) for (int i = j; i < n; ++i) matrix[i * n + j] = matrix[j * n + i] = *vector++ * (i == j ? 1 : 1 / ROOT_TWO);
}

/* Of the matrix's symmetric part. */
static void pack(int n, const double* matrix, double* vector) {
  EACH(j, n) for (int i = j; i < n; ++i) *vector++ = (matrix[i * n + j] + matrix[j * n + i]) * (i == j ? 0.5 : 1 / ROOT_TWO);
}

static void add_identity(const Cone* cone, double* vector) {
  if (!cone->side) vector[0] += 1;
  for (int j = 0; j < cone->side; vector += cone->side - j++) *vector += 1;
}

/* x0^2 - |x1|^2, without cancellation in the squares. */
static double determinant(int n, const double* x) {
  const double across = sqrt(dot(n - 1, x + 1, x + 1));
  return (x[0] - across) * (x[0] + across);
}

/* out = W v if sign is 1, and W^-1 v if it is -1. */
static void scale(const Cone* cone, double sign, const double* v, double* out) {
  const double* w = cone->scaling;
  const double eta = sign > 0 ? w[cone->size] : 1 / w[cone->size], along = dot(cone->size - 1, w + 1, v + 1);
  const double share = sign * v[0] + along / (1 + w[0]);
  out[0] = eta * (w[0] * v[0] + sign * along);
  for (int i = 1; i < cone->size; ++i) out[i] = eta * (v[i] + share * w[i]);
}

static int scale_second_order(const Cone* cone, const double* x, const double* z) {
  const int n = cone->size;
  double* w = cone->scaling;
  const double primal = sqrt(determinant(n, x)), dual = sqrt(determinant(n, z));
  if (!(primal > 0 && dual > 0)) return 0;
  const double norm = sqrt(2 * (1 + dot(n, x, z) / (primal * dual)));
  EACH(i, n) w[i] = (x[i] / primal + (i ? -z[i] : z[i]) / dual) / norm;
  w[n] = sqrt(primal / dual);
  EACH(i, n) EACH(j, n) cone->theta[i * n + j] = primal / dual * (2 * w[i] * w[j] + (i != j ? 0 : i ? 1 : -1));
  return 1;
}

/* theta takes dZ to the symmetric part of X dZ Z^-1. */
static int scale_semidefinite(const Cone* cone, const double* x, const double* z) {
  const int n = cone->side, size = cone->size;
  double X[n * n], *inverse = cone->scaling, weights[size];
  double X_row[n][size], X_column[n][size], Z_row[n][size], Z_column[n][size]; /* by the entry's row or column */
  unpack(n, x, X);
  unpack(n, z, inverse);
  if (!invert(n, inverse)) return 0;
  int entry = 0;
  EACH(j, n) for (int i = j; i < n; ++i, ++entry) {
    weights[entry] = i == j ? 0.5 : 1 / ROOT_TWO;
    EACH(k, n) {
      X_row[k][entry] = X[k * n + i], X_column[k][entry] = X[k * n + j];
      Z_row[k][entry] = inverse[k * n + i] * weights[entry], Z_column[k][entry] = inverse[k * n + j] * weights[entry];
    }
  }
  entry = 0;
  EACH(j, n) for (int i = j; i < n; ++i, ++entry) {
    double* restrict row = cone->theta + entry * size;
    EACH(e, size) row[e] = weights[entry] * (X_row[i][e] * Z_column[j][e] + X_column[i][e] * Z_row[j][e] +
                                             X_row[j][e] * Z_column[i][e] + X_column[j][e] * Z_row[i][e]);
  }
  return 1;
}

/* With dx and dz the predictor's step. */
static void corrected_shift(const Cone* cone, double target, const double* x, const double* z, const double* dx,
                            const double* dz, double* shift) {
  const int n = cone->side ? cone->side : cone->size;
  if (cone->side) {
    double dX[n * n], dZ[n * n], product[n * n];
    unpack(n, dx, dX);
    unpack(n, dz, dZ);
    times_transpose(n, dX, dZ, product);
    times_transpose(n, product, cone->scaling, dX);
    EACH(i, n * n) dX[i] = target * cone->scaling[i] - dX[i];
    pack(n, dX, shift);
  } else {
    double lambda[n], a[n], b[n], aim[n];
    scale(cone, 1, z, lambda);
    scale(cone, -1, dx, a);
    scale(cone, 1, dz, b);
    EACH(i, n) aim[i] = i ? -(a[0] * b[i] + b[0] * a[i]) : target - dot(n, a, b);
    /* lambda o a = aim */
    a[0] = (lambda[0] * aim[0] - dot(n - 1, lambda + 1, aim + 1)) / sqrt(determinant(n, x) * determinant(n, z));
    for (int i = 1; i < n; ++i) a[i] = (aim[i] - a[0] * lambda[i]) / lambda[0];
    scale(cone, 1, a, shift);
  }
  EACH(i, cone->size) shift[i] -= x[i];
}

static int is_inside(const Cone* cone, const double* x, const double* dx, double length) {
  double moved[cone->size], matrix[cone->side * cone->side + 1];
  EACH(i, cone->size) moved[i] = x[i] + length * dx[i];
  if (!cone->side) return moved[0] > 0 && determinant(cone->size, moved) > 0;
  unpack(cone->side, moved, matrix);
  return cholesky(cone->side, matrix);
}

/* A step within the cone, just short of the longest, and at most `length`. Few cones shorten it, so most cost one test. */
static double longest_step(const Cone* cone, const double* x, const double* dx, double length) {
  if (is_inside(cone, x, dx, length)) return length;
  double outside = length;
  while (length > 1e-12 && !is_inside(cone, x, dx, length /= 2)) outside = length;
  EACH(i, STEP_BISECTIONS) {
    const double middle = (length + outside) / 2;
    *(is_inside(cone, x, dx, middle) ? &length : &outside) = middle;
  }
  return length;
}

/* Adds A theta A' of this cone's variables. */
static void add_cone(const Cone* cone, const Front* front) {
  const int n = cone->size, count = cone->count;
  const int apart = (n > count ? n : count) + CHUNK;
  double products[GROUP * apart], weighted[n][apart]; /* theta A' */
  int slots[count];
  EACH(i, count) slots[i] = front->slots[cone->rows[i]];
  EACH(k, n) memset(weighted[k] + count, 0, 2 * LANES * sizeof(double));
  for (int top = 0; top < count; top += GROUP) {
    const Group* group = cone->groups + top / GROUP;
    combine_group(group->count, group->variables, group->weights, cone->theta, n, n, products, apart);
    EACH(k, n) EACH(g, GROUP) weighted[k][top + g] = products[g * apart + k];
  }
  for (int top = 0; top < count; top += GROUP) {
    const Group* group = cone->groups + top / GROUP;
    combine_group(group->count, group->variables, group->weights, *weighted + top, apart, count - top, products + top, apart);
    for (int i = top; i < top + GROUP && i < count; ++i) {
      double* row = front->entries + slots[i] * front->stride;
      for (int j = i; j < count; ++j) row[slots[j]] += products[(i - top) * apart + j];
    }
  }
}
