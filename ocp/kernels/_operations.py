"""CasADi's operations as C, on vectors x and y of samples. Each rounds as CasADi's own interpreter does."""

from __future__ import annotations

import casadi as ca

_OF_ONE = "exp log log1p expm1 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf fabs floor ceil sqrt"
_OF_TWO = "pow fmod remainder fmin fmax atan2 hypot copysign"
# By CasADi's names. tape.h defines the capitals.
EXPRESSIONS = {
    "add": "x + y",
    "sub": "x - y",
    "mul": "x * y",
    "div": "x / y",
    "assign": "x",
    "neg": "-x",
    "sq": "x * x",
    "twice": "2 * x",
    "inv": "1 / x",
    "lt": "TRUTH(x < y)",
    "le": "TRUTH(x <= y)",
    "eq": "TRUTH(x == y)",
    "ne": "TRUTH(x != y)",
    "not": "TRUTH(x == 0)",
    "and": "TRUTH((x != 0) & (y != 0))",
    "or": "TRUTH((x != 0) | (y != 0))",
    "if_else_zero": "WHERE(x != 0, y)",
    "sign": "BY_LANES(a < 0 ? -1 : a > 0 ? 1 : a, x, x)",
    "constpow": "BY_LANES(pow(a, b), x, y)",
    **{name: f"BY_LANES({name}(a), x, x)" for name in _OF_ONE.split()},
    **{name: f"BY_LANES({name}(a, b), x, y)" for name in _OF_TWO.split()},
}
CODES: dict[str, int] = {
    name: getattr(ca, f"OP_{name.upper()}") for name in ("const", "input", "output", "call", *EXPRESSIONS)
}
