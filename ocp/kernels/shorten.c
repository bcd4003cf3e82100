/* Shortens a tape for one call, and changes no bit of its results. It follows tape.c. */

/* What all rows share is worked out here, once, and becomes a constant. An input is shared if its column has no stride. */
static void fold_shared(const Tape* tape, const Column* columns, ptrdiff_t count, Instruction* folded,
                        double* constants, Vector* registers, char* is_shared) {
  Tape one = *tape;
  one.length = 1;
  for (ptrdiff_t i = 0; i < tape->length; ++i) {
    const Instruction at = folded[i] = tape->instructions[i];
    one.instructions = tape->instructions + i;
    if (at.code == OUTPUT) continue;
    if (at.code == CALL) {
      const Call* call = tape->calls + at.first;
      char are_shared = 1;
      for (ptrdiff_t j = 0; j < call->argument_count; ++j) are_shared &= is_shared[call->arguments[j]];
      if (are_shared) make_call(call, registers, 1);
      for (ptrdiff_t j = 0; j < call->result_count; ++j)
        if (call->results[j] >= 0) is_shared[call->results[j]] = are_shared;
      continue;
    }

    if (at.code == INPUT) is_shared[at.own] = at.first < count && !columns[at.first].stride;
    else is_shared[at.own] = at.code == CONST || (is_shared[at.first] && is_shared[at.second]);
    if (!is_shared[at.own]) continue;
    if (at.code == INPUT) registers[at.own] = SPREAD(*(double*)columns[at.first].data);
    else evaluate(&one, registers, NULL, NULL, 1);
    constants[i] = registers[at.own][0];
    folded[i] = (Instruction){CONST, at.own, i, 0};
  }
}

/* Whether anything later reads what this instruction writes. `is_read` moves back to just before it. */
static int is_needed(const Tape* tape, Instruction at, char* is_read) {
  if (at.code == OUTPUT) return is_read[at.own] = 1;
  int needed = 0;
  if (at.code == CALL) {
    const Call* call = tape->calls + at.first;
    for (ptrdiff_t j = 0; j < call->result_count; ++j)
      if (call->results[j] >= 0) needed |= is_read[call->results[j]], is_read[call->results[j]] = 0;
    for (ptrdiff_t j = 0; needed && j < call->argument_count; ++j) is_read[call->arguments[j]] = 1;
    return needed;
  }
  needed = is_read[at.own];
  is_read[at.own] = 0;
  if (needed && at.code != CONST && at.code != INPUT) is_read[at.first] = is_read[at.second] = 1;
  return needed;
}

/* A product that only the next sum or difference reads need not be stored, and stores are what takes the time. */
static void join(Instruction* product, const char* is_read_after_sum) {
  Instruction* sum = product + 1;
  const int is_first = sum->first == product->own, is_second = sum->second == product->own;
  const int is_read_again = sum->own != product->own && is_read_after_sum[product->own];
  if ((product->code != MUL && product->code != SQ) || (sum->code != ADD && sum->code != SUB)) return;
  if (is_first == is_second || is_read_again) return;
  product->code = sum->code == ADD ? PRODUCT_PLUS : is_first ? PRODUCT_MINUS : MINUS_PRODUCT;
  *sum = (Instruction){sum->code, sum->own, is_first ? sum->second : sum->first, sum->second};
}

/* The bytes that `shortened` needs beside the registers. */
static size_t room_to_shorten(const Tape* tape) {
  const size_t flags = (tape->registers + sizeof(double)) / sizeof(double) * sizeof(double);
  return tape->length * (sizeof(double) + sizeof(Instruction)) + flags;
}

/* The first `count` inputs come from these `columns`. The result lies in `room`, which moves past it. */
static Tape shortened(const Tape* tape, const Column* columns, ptrdiff_t count, Vector* registers, char** room) {
  double* constants = (double*)*room;
  Instruction *folded = (Instruction*)(constants + tape->length), *end = folded + tape->length, *kept = end;
  char* flags = (char*)end;
  *room += room_to_shorten(tape);
  if (tape->compiled) return *tape;

  fold_shared(tape, columns, count, folded, constants, registers, flags);
  memset(flags, 0, tape->registers);
  for (Instruction* at = end; at-- > folded;) {
    if (at > folded && at->code != CALL && flags[at->own]) {
      Instruction pair[] = {at[-1], at[0]};
      join(pair, flags);
      if (pair[0].code != at[-1].code) {
        is_needed(tape, at[0], flags), is_needed(tape, at[-1], flags);
        memcpy(kept -= 2, pair, sizeof pair);
        --at;
        continue;
      }
    }
    if (is_needed(tape, *at, flags)) *--kept = *at;
  }
  return (Tape){kept, constants, tape->calls, NULL, end - kept, tape->registers, tape->inputs, tape->outputs};
}
