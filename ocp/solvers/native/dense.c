/* Dense linear algebra for the interior-point method. Rows are read CHUNK entries at a time, so every array that
 * `combine` reads or writes is padded by that many. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define CHUNK (4 * LANES)
#define GROUP 4 /* the entries of a Quad */
#define EACH(i, n) for (int i = 0; i < (n); ++i)

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* `vectors` is a constant wherever this is inlined, so that the sums stay in registers. */
static inline __attribute__((always_inline)) void combine_chunk(int vectors, int count, const double* weights, long step,
                                                                const double* rows, long stride, double* out) {
  Lanes sums[CHUNK / LANES] = {0};
  EACH(k, count) {
    const Lanes* row = (const Lanes*)(rows + k * stride);
#pragma GCC unroll 4
    EACH(v, vectors) sums[v] += weights[k * step] * row[v];
  }
#pragma GCC unroll 4
  EACH(v, vectors) ((Lanes*)out)[v] = sums[v];
}

/* out[0 .. width) = the sum over k of weights[k * step] times the row that starts at rows + k * stride. */
static inline void combine(int count, const double* weights, long step, const double* rows, long stride, int width,
                           double* out) {
  for (; width > 3 * LANES; width -= CHUNK, rows += CHUNK, out += CHUNK)
    combine_chunk(4, count, weights, step, rows, stride, out);
  if (width > 2 * LANES) combine_chunk(3, count, weights, step, rows, stride, out);
  else if (width > LANES) combine_chunk(2, count, weights, step, rows, stride, out);
  else if (width > 0) combine_chunk(1, count, weights, step, rows, stride, out);
}

/* As `combine`, for GROUP sets of weights at once, so that each row is loaded once for them all. Only the rows that are
 * `chosen` take part. The results lie `apart` entries apart. */
static inline void combine_group(int count, const int* chosen, double (*weights)[GROUP], const double* rows, long stride,
                                 int width, double* out, long apart) {
  for (int first = 0; first < width; first += 2 * LANES) {
    Lanes sums[GROUP][2] = {0};
    EACH(k, count) {
      const Lanes* row = (const Lanes*)(rows + chosen[k] * stride + first);
#pragma GCC unroll 4
      EACH(g, GROUP) sums[g][0] += weights[k][g] * row[0], sums[g][1] += weights[k][g] * row[1];
    }
#pragma GCC unroll 4
    EACH(g, GROUP) {
      Lanes* to = (Lanes*)(out + g * apart + first);
      to[0] = sums[g][0], to[1] = sums[g][1];
    }
  }
}

static inline double dot(int n, const double* a, const double* b) {
  Quad sums = {0};
  int i = 0;
  for (; i + 4 <= n; i += 4) sums += *(const Quad*)(a + i) * *(const Quad*)(b + i);
  double sum = sums[0] + sums[1] + sums[2] + sums[3];
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

static inline double largest(int n, const double* values) {
  double most = 0;
  EACH(i, n) most = fabs(values[i]) <= most ? most : fabs(values[i]);
  return most;
}

/* The lower Cholesky factor of an n by n matrix, in place. False if that is not positive definite. */
static int cholesky(int n, double* matrix) {
  EACH(j, n) {
    double* row = matrix + j * n;
    const double pivot = row[j] - dot(j, row, row);
    if (!(pivot > 0)) return 0;
    const double reciprocal = 1 / (row[j] = sqrt(pivot));
    for (int i = j + 1; i < n; ++i) matrix[i * n + j] = (matrix[i * n + j] - dot(j, matrix + i * n, row)) * reciprocal;
  }
  return 1;
}

/* Replaces a positive definite matrix by its inverse. */
static int invert(int n, double* matrix) {
  double columns[n * n]; /* those of the factor's inverse */
  if (!cholesky(n, matrix)) return 0;
  EACH(j, n) EACH(i, n) {
    const double known = i > j ? dot(i - j, matrix + i * n + j, columns + j * n + j) : 0;
    columns[j * n + i] = i < j ? 0 : ((i == j) - known) / matrix[i * n + i];
  }
  EACH(i, n) EACH(j, i + 1) matrix[i * n + j] = matrix[j * n + i] = dot(n - i, columns + i * n + i, columns + j * n + i);
  return 1;
}

/* out = a b', all n by n. */
static void times_transpose(int n, const double* a, const double* b, double* out) {
  EACH(i, n) EACH(j, n) out[i * n + j] = dot(n, a + i * n, b + j * n);
}
