/* Runs a function's instructions for many stages at once. _tape.py defines their codes, and OPERATIONS. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define MOST_VECTORS (128 / LANES) /* of stages that go together; more would push the registers out of the cache */

typedef double Vector __attribute__((vector_size(8 * LANES)));

/* `own` is a register. So are `first` and `second`, but for an input or an output they give the array and its entry,
 * and `first` gives a constant. */
typedef struct {
  int code, own, first, second;
} Instruction;

#define EACH_LANE for (int v = 0; v < vectors; ++v) for (int lane = 0; lane < LANES; ++lane)
#define FIRST registers[at->first * vectors + v]
#define SECOND registers[at->second * vectors + v]
#define IN_VECTORS(code, expression)    \
  case code:                            \
    for (int v = 0; v < vectors; ++v) { \
      const Vector x = FIRST, y = SECOND; \
      own[v] = expression;              \
    }                                   \
    break;
#define BY_LANES(code, expression)                    \
  case code:                                          \
    EACH_LANE {                                       \
      const double x = FIRST[lane], y = SECOND[lane]; \
      own[v][lane] = expression;                      \
    }                                                 \
    break;

/* `arrays` holds the inputs and then the outputs, each with `sizes` entries for a stage. Returns 1 if memory runs out. */
int run(int length, const Instruction* tape, const double* constants, int register_count, int stages, int inputs,
        double* const* arrays, const int* sizes) {
  const int all_vectors = (stages + LANES - 1) / LANES, passes = (all_vectors + MOST_VECTORS - 1) / MOST_VECTORS;
  const int vectors = (all_vectors + passes - 1) / passes;
  char* memory = malloc(((size_t)register_count * vectors + 1) * sizeof(Vector));
  if (!memory) return 1;
  Vector* registers = (Vector*)(memory + -(uintptr_t)memory % sizeof(Vector));

  for (long first = 0; first < stages; first += vectors * LANES) {
    const long last = stages - 1;
    for (const Instruction* at = tape; at < tape + length; ++at) {
      Vector* own = registers + at->own * vectors;
      switch (at->code) {
        OPERATIONS
        case CONST:
          for (int v = 0; v < vectors; ++v) own[v] = constants[at->first] - (Vector){0};
          break;
        case INPUT: /* lanes past the last stage repeat it */
          EACH_LANE {
            const long stage = first + v * LANES + lane;
            own[v][lane] = arrays[at->first][(stage < last ? stage : last) * sizes[at->first] + at->second];
          }
          break;
        case OUTPUT:
          EACH_LANE {
            const long stage = first + v * LANES + lane, array = inputs + at->first;
            if (stage <= last) arrays[array][stage * sizes[array] + at->second] = own[v][lane];
          }
      }
    }
  }
  free(memory);
  return 0;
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
