/* CasADi calls this function, which neither it nor C99 defines. Winitzki's approximation, then Halley's method. */
#include <math.h>
static inline double erfinv(double y) {
  const double size = fabs(y), logarithm = log1p(-size) + log1p(size), half = 4.33075 + logarithm / 2;
  if (!(size < 1)) return size == 1 ? y * HUGE_VAL : NAN;
  double x = sqrt(sqrt(half * half - logarithm / 0.147) - half);
  for (int i = 0; i < 4; ++i) {
    const double miss = size < 0.5 ? erf(x) - size : (1 - size) - erfc(x);
    x -= miss / (1.1283791670955126 * exp(-x * x) + x * miss);
  }
  return copysign(x, y);
}
