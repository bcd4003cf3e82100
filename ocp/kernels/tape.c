/* Runs a tape on vectors of rows. It follows tape.h, and _engine.py defines the codes and OPERATIONS. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The interpreter decides what an instruction is once for this many samples. More would overflow the cache. */
#define MOST_VECTORS (64 / LANES)

typedef struct {
  const Instruction* instructions;
  const double* constants;
  const Call* calls;
  Compiled* compiled; /* or NULL */
  ptrdiff_t length, registers, inputs, outputs;
} Tape;

/* Operations that only `shortened` writes. */
enum { PRODUCT_PLUS = LAST_CODE + 1, PRODUCT_MINUS, MINUS_PRODUCT };

/* An array of shape (rows, n, m), with strides in bytes. A table of one row stands for any number of them. */
typedef struct {
  char* data;
  ptrdiff_t rows, n, m, row_stride, n_stride, m_stride;
} Table;

typedef struct {
  char* data;
  ptrdiff_t stride;
} Column;

/* The columns of some tables, in turn. */
static void list_columns(const Table* tables, int count, Column* columns) {
  for (const Table* table = tables; table < tables + count; ++table)
    for (ptrdiff_t i = 0; i < table->n; ++i)
      for (ptrdiff_t j = 0; j < table->m; ++j)
        *columns++ = (Column){table->data + i * table->n_stride + j * table->m_stride,
                              table->rows > 1 ? table->row_stride : 0};
}

/* Rows from `first` on. Lanes past the last row repeat it. */
static inline void gather(Vector* to, Column column, ptrdiff_t first, ptrdiff_t rows, int vectors) {
  for (int v = 0; v < vectors; ++v, first += LANES) {
    if (!column.stride) to[v] = SPREAD(*(double*)column.data);
    else if (column.stride == sizeof(double) && first + LANES <= rows)
      memcpy(to + v, (double*)column.data + first, sizeof(Vector));
    else
      for (int lane = 0; lane < LANES; ++lane)
        to[v][lane] = *(double*)(column.data + (first + lane < rows ? first + lane : rows - 1) * column.stride);
  }
}

static inline void scatter(const Vector* from, Column column, ptrdiff_t first, ptrdiff_t rows, int vectors) {
  for (int v = 0; v < vectors; ++v, first += LANES) {
    if (column.stride == sizeof(double) && first + LANES <= rows)
      memcpy((double*)column.data + first, from + v, sizeof(Vector));
    else
      for (int lane = 0; lane < LANES && first + lane < rows; ++lane)
        *(double*)(column.data + (first + lane) * column.stride) = from[v][lane];
  }
}

static void look_up(const Call* call, Vector* registers, ptrdiff_t stride) {
  const Vector index = registers[call->arguments[0] * stride];
  int is_shared = 1;
  for (int lane = 1; lane < LANES; ++lane) is_shared &= index[lane] == index[0];
  for (int lane = 0; lane < (is_shared ? 1 : LANES); ++lane) {
    const double* row = call->rows + (ptrdiff_t)index[lane] * call->result_count;
    for (ptrdiff_t i = 0; i < call->result_count; ++i) {
      if (call->results[i] < 0) continue;
      if (is_shared) registers[call->results[i] * stride] = SPREAD(row[i]);
      else registers[call->results[i] * stride][lane] = row[i];
    }
  }
}

/* `_rows` of _harmonics.py gives the recursion. v and w are the real and imaginary parts of a term. */
static void sum_harmonics(const Call* call, Vector* registers, ptrdiff_t stride) {
  Vector x = registers[call->arguments[0] * stride], y = registers[call->arguments[1] * stride];
  Vector z = registers[call->arguments[2] * stride];
  const Vector one = 1 / (x * x + y * y + z * z);
  x *= one, y *= one, z *= one;
  Vector sectoral_v = BY_LANES(sqrt(a), one, one), sectoral_w = {0};
  Vector last_v = sectoral_v, last_w = {0}, before_v = {0}, before_w = {0}, sums[HARMONIC_SUMS] = {0};
  for (ptrdiff_t term = 0; term < call->harmonics; ++term) {
    const double *row = call->rows + term * (3 + 2 * HARMONIC_SUMS), *C = row + 3, *S = C + HARMONIC_SUMS;
    Vector v = row[1] * z * last_v - row[2] * one * before_v, w = row[1] * z * last_w - row[2] * one * before_w;
    if (row[0]) {
      v = row[0] * (x * sectoral_v - y * sectoral_w);
      w = row[0] * (x * sectoral_w + y * sectoral_v);
      sectoral_v = v, sectoral_w = w;
    }
    before_v = last_v, before_w = last_w;
    last_v = v, last_w = w;
#pragma GCC unroll 8
    for (int i = 0; i < HARMONIC_SUMS; ++i) sums[i] = sums[i] + C[i] * v + S[i] * w;
  }
#pragma GCC unroll 8
  for (int i = 0; i < HARMONIC_SUMS; ++i)
    if (call->results[i] >= 0) registers[call->results[i] * stride] = sums[i];
}

static void call_by_lanes(const Call* call, Vector* registers, ptrdiff_t stride) {
  double in[call->argument_count + 1], last_in[call->argument_count + 1], out[call->result_count + 1];
  double work[call->work[3] + 1], *results[call->work[1]];
  const double* arguments[call->work[0]];
  long long integer_work[call->work[2] + 1];
  for (int lane = 0; lane < LANES; ++lane) {
    for (ptrdiff_t i = 0; i < call->argument_count; ++i) in[i] = registers[call->arguments[i] * stride][lane];
    /* With few rows, most lanes repeat the last one. */
    if (!lane || memcmp(in, last_in, call->argument_count * sizeof(double))) {
      arguments[0] = in;
      results[0] = out;
      if (call->function(arguments, results, integer_work, work, 0))
        for (ptrdiff_t i = 0; i < call->result_count; ++i) out[i] = NAN;
      memcpy(last_in, in, call->argument_count * sizeof(double));
    }
    for (ptrdiff_t i = 0; i < call->result_count; ++i)
      if (call->results[i] >= 0) registers[call->results[i] * stride][lane] = out[i];
  }
}

static void make_call(const Call* call, Vector* registers, ptrdiff_t stride) {
  (call->harmonics ? sum_harmonics : call->rows ? look_up : call_by_lanes)(call, registers, stride);
}

#define EACH_VECTOR for (int v = 0; v < vectors; ++v)
#define OPERAND(name) registers[(name) * vectors + v]
#define OPERATION(code, expression)                                   \
  case code:                                                          \
    EACH_VECTOR {                                                     \
      const Vector x = OPERAND(at->first), y = OPERAND(at->second);   \
      OPERAND(at->own) = expression;                                  \
    }                                                                 \
    break;
/* It stands for two instructions, and the second holds z and the place of the result. */
#define PRODUCT_AND(code, expression)                                                              \
  case code:                                                                                       \
    EACH_VECTOR {                                                                                  \
      const Vector x = OPERAND(at->first), y = OPERAND(at->second), z = OPERAND(next->first);      \
      OPERAND(next->own) = expression;                                                             \
    }                                                                                              \
    ++place;                                                                                       \
    break;

/* Each input, output and register has this many vectors. */
static void evaluate(const Tape* tape, Vector* registers, const Vector* in, Vector* out, int vectors) {
  if (tape->compiled) {
    EACH_VECTOR tape->compiled(tape->constants, tape->calls, make_call, registers, in + v, out + v, vectors);
    return;
  }
  for (const Instruction *place = tape->instructions, *end = place + tape->length; place < end; ++place) {
    /* Copies, which the compiler knows that no store to a register can change. */
    const Instruction at[] = {place[0]}, next[] = {place[place + 1 < end]};
    switch (at->code) {
      OPERATIONS
      PRODUCT_AND(PRODUCT_PLUS, x * y + z)
      PRODUCT_AND(PRODUCT_MINUS, x * y - z)
      PRODUCT_AND(MINUS_PRODUCT, z - x * y)
      case CONST: EACH_VECTOR OPERAND(at->own) = SPREAD(tape->constants[at->first]); break;
      case INPUT: EACH_VECTOR OPERAND(at->own) = in[at->first * vectors + v]; break;
      case OUTPUT: EACH_VECTOR out[at->first * vectors + v] = OPERAND(at->own); break;
      case CALL: EACH_VECTOR make_call(tape->calls + at->first, registers + v, vectors); break;
    }
  }
}

/* The number after `before`, or -1. Moves `text` past both. */
static int number_after(const char** text, const char* before) {
  while (*before && **text == *before) ++*text, ++before;
  if (*before || **text < '0' || **text > '9') return -1;
  int number = 0;
  while (**text >= '0' && **text <= '9') number = 10 * number + *(*text)++ - '0';
  return number;
}

/* Reads the lines such as "@1 = (@2*@3);" from CasADi's listing of a function. The others' instructions stay as they are. */
void read_arithmetic(const char* listing, int length, Instruction* tape) {
  for (const Instruction* end = tape + length; tape < end && listing; ++tape, listing = strchr(listing, '\n')) {
    const int own = number_after(&listing, "\n@"), first = number_after(&listing, " = (@");
    if (own < 0 || first < 0 || !*listing) continue;
    const char sign = *listing++;
    const int second = number_after(&listing, "@");
    const int code = sign == '+' ? ADD : sign == '-' ? SUB : sign == '*' ? MUL : sign == '/' ? DIV : -1;
    if (second >= 0 && code >= 0 && !strncmp(listing, ");", 2)) *tape = (Instruction){code, own, first, second};
  }
}
