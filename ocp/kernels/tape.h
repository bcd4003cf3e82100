/* What the interpreter and a compiled tape share. Samples lie side by side in the lanes of a vector. */
#include <math.h>
#include <stddef.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif

typedef double Vector __attribute__((vector_size(8 * LANES)));
typedef long long Mask __attribute__((vector_size(8 * LANES)));

#define SPREAD(number) ((number) - (Vector){0})
#define WHERE(condition, value) ((Vector)((Mask)(condition) & (Mask)(value)))
#define TRUTH(condition) WHERE(condition, SPREAD(1.0))
#define BY_LANES(expression, x, y)              \
  ({                                            \
    Vector result;                              \
    for (int lane = 0; lane < LANES; ++lane) {  \
      const double a = x[lane], b = y[lane];    \
      result[lane] = expression;                \
    }                                           \
    result;                                     \
  })

/* `own`, `first` and `second` are registers, but `first` is the index of a constant, input, output or call. */
typedef struct {
  int code, own, first, second;
} Instruction;

/* A lookup in `rows`, a sum of so many `harmonics` in them, or a call of a `function` that CasADi wrote.
 * A negative result is not wanted. */
typedef struct {
  const double* rows;
  int (*function)(const double**, double**, long long*, double*, int);
  ptrdiff_t harmonics, work[4], argument_count, result_count;
  const int *arguments, *results;
} Call;

/* Register i is at registers[i * stride]. */
typedef void Caller(const Call* call, Vector* registers, ptrdiff_t stride);

/* One vector of samples. Input i is at in[i * stride], and the outputs likewise. */
typedef void Compiled(const double* constants, const Call* calls, Caller* caller, Vector* registers, const Vector* in,
                      Vector* out, ptrdiff_t stride);
