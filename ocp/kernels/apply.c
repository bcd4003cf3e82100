/* Runs a tape on the rows of NumPy arrays. It follows shorten.c. */

/* How many vectors go together, so that the rows take as few passes as they can, all alike. */
static int vectors_for(ptrdiff_t rows, ptrdiff_t most) {
  const ptrdiff_t all = (rows + LANES - 1) / LANES, passes = (all + most - 1) / most;
  return passes ? (all + passes - 1) / passes : 1;
}

/* Room for so many vectors, and for the `bytes` after them. Free `*memory` afterwards. */
static Vector* allocated(void** memory, size_t vectors, size_t bytes) {
  char* start = *memory = malloc((vectors + 1) * sizeof(Vector) + bytes);
  return start ? (Vector*)(start + -(uintptr_t)start % sizeof(Vector)) : NULL;
}

/* The inputs that differ by row, for the pass from row `first`; and the others too, unless the tapes have them. */
static void gather_inputs(Vector* in, const Column* columns, ptrdiff_t count, int are_folded, ptrdiff_t first,
                          ptrdiff_t rows, int vectors) {
  for (ptrdiff_t i = 0; i < count; ++i)
    if (columns[i].stride || !are_folded) gather(in + i * vectors, columns[i], first, rows, vectors);
}

/* `tables` holds the inputs and then the outputs. Returns -1 if memory runs out. */
int apply(const Tape* whole, const Table* tables, int count, ptrdiff_t rows) {
  const ptrdiff_t inputs = whole->inputs, outputs = whole->outputs;
  const int vectors = vectors_for(rows, MOST_VECTORS), folds = rows > vectors * LANES && !whole->compiled;
  const size_t all_vectors = (inputs + outputs + whole->registers) * vectors;
  void* memory;
  Vector* in = allocated(&memory, all_vectors, (inputs + outputs) * sizeof(Column) + folds * room_to_shorten(whole));
  if (!in) return -1;
  Vector *out = in + inputs * vectors, *registers = out + outputs * vectors;
  Column* columns = (Column*)(in + all_vectors);
  char* room = (char*)(columns + inputs + outputs);
  list_columns(tables, count, columns);
  const Tape tape = folds ? shortened(whole, columns, inputs, registers, &room) : *whole;

  for (ptrdiff_t first = 0; first < rows; first += vectors * LANES) {
    gather_inputs(in, columns, inputs, folds, first, rows, vectors);
    evaluate(&tape, registers, in, out, vectors);
    for (ptrdiff_t i = 0; i < outputs; ++i) scatter(out + i * vectors, columns[inputs + i], first, rows, vectors);
  }
  free(memory);
  return 0;
}
