"""C code for CasADi functions."""

from __future__ import annotations

import ctypes
import platform
import re
from importlib import resources

import casadi as ca

from ocp._support import library

_FLAGS = ("-O2", "-ftree-vectorize")
# Without this, CasADi's one-line helpers such as its square stay calls, and nothing around them vectorises.
_INLINING = ("-fno-semantic-interposition", "-finline-functions")
_TUNING = (*_INLINING, "-march=native", *["-mprefer-vector-width=512"] * (platform.machine() == "x86_64"))


def source_of(generator: ca.CodeGenerator) -> str:
    """Its C, with the one function that it may call and not define."""
    code = generator.dump()
    if re.search(r"\berfinv\(", code):
        return resources.files("ocp.propagation").joinpath("erfinv.c").read_text(encoding="utf-8") + code
    return code


def compiled(*functions: ca.Function, optimize: bool = True) -> list[ca.Function]:
    """The same functions running as cached machine code, or unchanged if there is no compiler.

    The results have no derivatives unless those are among `functions` under CasADi's names for them.
    Without `optimize` they compile several times sooner, and still run about four times the interpreter's speed.
    """

    def write_source() -> str:
        generator = ca.CodeGenerator("kernel")
        for function in functions:
            generator.add(function)
        return source_of(generator)

    path = library(
        "".join(function.serialize() for function in functions), write_source, ["-O1" if optimize else "-O0"], _INLINING
    )
    if path is None:
        return list(functions)
    return [ca.external(function.name(), str(path)) for function in functions]


def lane_kernel(
    function: ca.Function, driver: str, *, thorough: bool = True, only_cached: bool = False
) -> ctypes.CDLL | None:
    """Compile `driver` around `function`, which maps one dense column to another.

    The driver's C may use INPUTS, OUTPUTS, LANES, `Table`, `gather`, `scatter` and `evaluate(in, out)`, which
    applies the function to LANES samples at once. Samples are the last index, so the compiler vectorises across them.
    One that is not `thorough` is not optimised, and takes a sample at a time.
    """
    lanes = _lanes(function) if thorough else 1
    content = f"{function.serialize()}{lanes}{_EVALUATE}{driver}"
    flags = (_FLAGS, _TUNING) if thorough else (("-O0",), ())
    path = library(content, lambda: _lane_source(function, lanes) + driver, *flags, only_cached=only_cached)
    return None if path is None else ctypes.CDLL(str(path))


_EVALUATE = """
#define INPUTS {inputs}
#define OUTPUTS {outputs}
#define LANES {lanes}
#define EACH_LANE for (int lane = 0; lane < LANES; ++lane)
#include <stddef.h>
/* An array of shape (rows, n, m), with strides in bytes. */
typedef struct {{ char* data; ptrdiff_t rows, n, m, row_stride, n_stride, m_stride; }} Table;
#define ENTRY(t, row, i, j) (t->data + (row) * t->row_stride + i * t->n_stride + j * t->m_stride)
/* Copy LANES rows, and return their width. Lanes past the table's end repeat its last row. */
static long gather(double (*restrict to)[LANES], const Table* restrict table, long first) {{
  const long last = table->rows - 1, adjacent = table->row_stride == sizeof(double) && first + LANES <= table->rows;
  for (long i = 0; i < table->n; ++i)
    for (long j = 0; j < table->m; ++j, ++to) {{
      if (adjacent) EACH_LANE (*to)[lane] = ((double*)ENTRY(table, first, i, j))[lane];
      else if (first >= last) EACH_LANE (*to)[lane] = *(double*)ENTRY(table, last, i, j);
      else EACH_LANE (*to)[lane] = *(double*)ENTRY(table, first + lane < last ? first + lane : last, i, j);
    }}
  return table->n * table->m;
}}
/* For a table of one or two dimensions that is stored by columns. */
static void scatter(double (*restrict from)[LANES], const Table* restrict table, long first) {{
  for (long i = 0; i < table->n; ++i) {{
    double* restrict to = (double*)(table->data + i * table->n_stride) + first;
    if (first + LANES <= table->rows) EACH_LANE to[lane] = from[i][lane];
    else for (int lane = 0; first + lane < table->rows; ++lane) to[lane] = from[i][lane];
  }}
}}
__attribute__((flatten, noinline))
static void evaluate(double (*restrict in)[LANES], double (*restrict out)[LANES]) {{
  EACH_LANE {{
    double x[INPUTS] = {{{gather}}}, y[OUTPUTS], w[{real_work}];
    const double* arg[{arguments}] = {{x}};
    double* res[{results}] = {{y}};
    casadi_int iw[{integer_work}];
    casadi_f0(arg, res, iw, w, 0);
    {scatter}
  }}
}}
"""


def _lanes(function: ca.Function) -> int:
    """Samples that advance together: as many as keep the work in the L1 cache."""
    outputs = function.nnz_out(0)
    return 16 if outputs <= 16 else 8 if outputs < 48 else 4


def _lane_source(function: ca.Function, lanes: int) -> str:
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    inputs, outputs = function.nnz_in(0), function.nnz_out(0)
    # An unused exported copy would double the compile time.
    return (
        "#define CASADI_SYMBOL_EXPORT static inline\n"
        + source_of(generator)
        + _EVALUATE.format(
            inputs=inputs,
            outputs=outputs,
            lanes=lanes,
            gather=", ".join(f"in[{i}][lane]" for i in range(inputs)),
            scatter=" ".join(f"out[{i}][lane] = y[{i}];" for i in range(outputs)),
            real_work=function.sz_w() + 1,
            integer_work=function.sz_iw() + 1,
            arguments=function.sz_arg(),
            results=function.sz_res(),
        )
    )
