// The inner loops, on plain pointers. dispatch.hpp includes this file once for each instruction
// set, in a namespace that defines `lanes`, so there is no include guard.

typedef double Vec __attribute__((vector_size(8 * lanes)));
typedef long long Bits __attribute__((vector_size(8 * lanes)));
typedef unsigned long long UBits __attribute__((vector_size(8 * lanes)));

SNOWSTAN_INLINE Vec load(const double* from) {
  Vec v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

SNOWSTAN_INLINE void store(double* to, Vec v) { __builtin_memcpy(to, &v, sizeof v); }

SNOWSTAN_INLINE Vec splat(double x) { return x - Vec{}; }

SNOWSTAN_INLINE double total(Vec v) {
  double sum = 0;
  for (int i = 0; i < lanes; ++i) sum += v[i];
  return sum;
}

SNOWSTAN_INLINE Vec choose(Bits mask, Vec yes, Vec no) {
  return (Vec)((mask & (Bits)yes) | (~mask & (Bits)no));
}

// Adding this rounds a double to an integer, which then stands in the low bits.
constexpr double kRound = 6755399441055744.0;

// exp to within a few units in the last place; the argument is clamped to +-700, NaN is kept.
SNOWSTAN_INLINE Vec exponential(Vec x) {
  x = choose((Bits)(x > 700.0), splat(700), choose((Bits)(x < -700.0), splat(-700), x));
  const Vec shifted = x * 1.4426950408889634 + kRound;
  const Vec power = shifted - kRound;
  const Vec r = x - power * 0.693147180369123816490 - power * 1.90821492927058770002e-10;
  const Vec r2 = r * r, r4 = r2 * r2;
  const Vec low = (1.0 + r) + r2 * (1.0 / 2 + r * (1.0 / 6));
  const Vec middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040));
  const Vec high = (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
  const Vec series = low + r4 * (middle + r4 * (high + r4 * (1.0 / 479001600)));
  return series * (Vec)(((UBits)shifted + 1023) << 52);
}

// log of positive normal numbers.
SNOWSTAN_INLINE Vec logarithm(Vec x) {
  // Split off a power of two that leaves a factor between 1 / sqrt 2 and sqrt 2.
  const UBits exponent = ((UBits)x + 0x00095f619980c433ULL) >> 52;
  const Vec factor = (Vec)((UBits)x - ((exponent - 1023) << 52));
  const Vec power = (Vec)(exponent + (UBits)splat(kRound)) - (kRound + 1023);
  const Vec s = (factor - 1.0) / (factor + 1.0), s2 = s * s;
  Vec series = splat(1.0 / 19);
  for (int odd = 17; odd > 0; odd -= 2) series = series * s2 + 1.0 / odd;
  return 2.0 * s * series + power * 0.6931471805599453;
}

inline double dot(const double* a, const double* b, int n) {
  Vec first{}, second{};
  int i = 0;
  for (; i + 2 * lanes <= n; i += 2 * lanes) {
    first += load(a + i) * load(b + i);
    second += load(a + i + lanes) * load(b + i + lanes);
  }
  if (i + lanes <= n) {
    first += load(a + i) * load(b + i);
    i += lanes;
  }
  double sum = total(first + second);
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

// y += scale * x
inline void add_scaled(double* y, double scale, const double* x, int n) {
  int i = 0;
  for (; i + lanes <= n; i += lanes) store(y + i, load(y + i) + scale * load(x + i));
  for (; i < n; ++i) y[i] += scale * x[i];
}

// y = intercept + slope * x
inline void line(double* y, double intercept, double slope, const double* x, int n) {
  int i = 0;
  for (; i + lanes <= n; i += lanes) store(y + i, intercept + slope * load(x + i));
  for (; i < n; ++i) y[i] = intercept + slope * x[i];
}

// One core's errors. `mu` comes in as logits and leaves as mean densities; `score` gets the
// derivatives by the logits. Both have room up to a multiple of kTile.
inline ErrorSums errors(double* mu, double* score, const double* y, int n, double tau, double nu) {
  const bool normal = nu > 1e300;
  const double inv_tau = 1 / tau, inv_nu = 1 / nu, gain = inv_tau * (1 + inv_nu);
  double last[lanes], live[lanes];
  Vec logs{}, squares{}, product = splat(1);
  for (int i = 0, pending = 0; i < n; i += lanes) {
    Vec observed, keep = splat(1);
    if (i + lanes <= n) {
      observed = load(y + i);
    } else {
      for (int j = 0; j < lanes; ++j) {
        live[j] = i + j < n;
        last[j] = i + j < n ? y[i + j] : 0;
        if (i + j >= n) mu[i + j] = 0;
      }
      observed = load(last);
      keep = load(live);
    }
    const Vec share = 1.0 / (1.0 + exponential(-load(mu + i)));
    const Vec mean = kIceDensity * share;
    const Vec r = (observed - mean) * inv_tau * keep;
    Vec pull = r;
    if (!normal) {
      const Vec spread = 1.0 + r * r * inv_nu;
      pull = r / spread;
      // One logarithm serves eight measurements.
      product *= spread;
      if (++pending == 8 || i + lanes >= n) {
        logs += choose((Bits)(product < 1e308), logarithm(product), product);
        product = splat(1);
        pending = 0;
      }
    }
    squares += r * pull;
    store(mu + i, mean);
    store(score + i, gain * pull * mean * (1.0 - share));
  }
  return {total(logs), total(squares)};
}

// The t tail by the series of `t_tail_series`, over its constant factor, with its derivatives by
// z and nu. The arrays have room up to a multiple of kTile, and z is positive throughout.
inline void t_tails(const double* z_values, int n, double nu, double* tail, double* by_z,
                    double* by_nu) {
  const double a = (nu + 1) / 2;
  double ratio[7], ratio_by_nu[7];
  for (int term = 0; term < 7; ++term) {
    const double inverse = 1 / (a + 6.5 - term);
    ratio[term] = (a + 6 - term) * inverse;
    ratio_by_nu[term] = 0.25 * inverse * inverse;
  }
  for (int i = 0; i < n; i += lanes) {
    const Vec z = load(z_values + i), inverse = 1.0 / (nu + z * z), x = nu * inverse;
    Vec series = splat(1), series_by_x{}, series_by_nu{};
    for (int term = 0; term < 7; ++term) {
      series_by_nu = x * (ratio_by_nu[term] * series + ratio[term] * series_by_nu);
      series_by_x = ratio[term] * (series + x * series_by_x);
      series = 1.0 + ratio[term] * x * series;
    }
    const Vec log_x = logarithm(x), power = exponential(a * log_x);
    const Vec by_log_x = power * z * (a * series + x * series_by_x);
    store(tail + i, power * z * series);
    store(by_z + i, power * series - by_log_x * 2.0 * z * inverse);
    store(by_nu + i,
          by_log_x * (1.0 - x) / nu + power * z * (0.5 * log_x * series + series_by_nu));
  }
}

// out = exp(scale * x) over one tile.
inline void tile_exponential(double* out, double scale, const double* x) {
  for (int i = 0; i < kTile * kTile; i += lanes) store(out + i, exponential(scale * load(x + i)));
}

// C += sign A B' for a tile C, where A and B are panels of kTile rows and n columns.
inline void tile_product(double* C, double sign, const double* A, const double* B, int n) {
  for (int row = 0; row < kTile; row += lanes) {
    Vec sum[kTile] = {};
    for (int k = 0; k < n; ++k) {
      const Vec a = load(A + kTile * k + row);
#pragma GCC unroll 8
      for (int j = 0; j < kTile; ++j) sum[j] += a * B[kTile * k + j];
    }
#pragma GCC unroll 8
    for (int j = 0; j < kTile; ++j) {
      store(C + kTile * j + row, load(C + kTile * j + row) + sign * sum[j]);
    }
  }
}

// C = C L'^-1, for a lower triangular tile L whose diagonal holds reciprocals.
inline void tile_solve(double* C, const double* L) {
  for (int row = 0; row < kTile; row += lanes) {
    Vec column[kTile];
#pragma GCC unroll 8
    for (int j = 0; j < kTile; ++j) {
      Vec value = load(C + kTile * j + row);
#pragma GCC unroll 8
      for (int k = 0; k < j; ++k) value -= column[k] * L[kTile * k + j];
      column[j] = value * L[kTile * j + j];
      store(C + kTile * j + row, column[j]);
    }
  }
}

// y = W x, for W stored row by row.
inline void multiply(double* y, const double* W, const double* x, int rows, int width) {
  for (int i = 0; i < rows; ++i) y[i] = dot(W + i * width, x, width);
}

// x = W' y
inline void multiply_transposed(double* x, const double* W, const double* y, int rows, int width) {
  int j = 0;
  for (; j + lanes <= width; j += lanes) {
    Vec sum{};
    for (int i = 0; i < rows; ++i) sum += y[i] * load(W + i * width + j);
    store(x + j, sum);
  }
  for (; j < width; ++j) {
    x[j] = 0;
    for (int i = 0; i < rows; ++i) x[j] += y[i] * W[i * width + j];
  }
}

#include "layered_simd.hpp"

constexpr Loops loops = {dot, add_scaled, line, errors, t_tails,
                         tile_exponential, tile_product, tile_solve, multiply, multiply_transposed,
                         layered_locations, layered_errors, layered_adjoint};
