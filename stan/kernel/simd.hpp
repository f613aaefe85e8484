// The inner loops, on plain pointers. dispatch.hpp includes this file once for each instruction
// set, in a namespace that defines `lanes` and `Vec`, so there is no include guard.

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
  double sum = -0.0;  // which the compiler need not add
#pragma GCC unroll 4
  for (int i = 0; i < lanes / 2; ++i) sum += v[i] + v[i + lanes / 2];
  return sum;
}

SNOWSTAN_INLINE Vec choose(Bits mask, Vec yes, Vec no) {
  return (Vec)((mask & (Bits)yes) | (~mask & (Bits)no));
}

// Adding this rounds a double to an integer, which then stands in the low bits.
constexpr double kRound = 6755399441055744.0;

// exp to within a few units in the last place; the argument is clamped to +-700, NaN is kept.
SNOWSTAN_INLINE Vec exponential(Vec x) {
  x = smaller(larger(x, splat(-700)), splat(700));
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
  const Vec s4 = s2 * s2, s8 = s4 * s4;
  const Vec low = (1.0 + s2 * (1.0 / 3)) + s4 * (1.0 / 5 + s2 * (1.0 / 7));
  const Vec middle = (1.0 / 9 + s2 * (1.0 / 11)) + s4 * (1.0 / 13 + s2 * (1.0 / 15));
  const Vec series = low + s8 * (middle + s8 * (1.0 / 17 + s2 * (1.0 / 19)));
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

// y += X w, for `count` columns of X that are `stride` apart. Four share each pass over y.
inline void add_columns(double* y, const double* X, std::ptrdiff_t stride, const double* w,
                        int count, int n) {
  for (; count >= 4; count -= 4, X += 4 * stride, w += 4) {
    const double *a = X, *b = a + stride, *c = b + stride, *d = c + stride;
    const double wa = w[0], wb = w[1], wc = w[2], wd = w[3];
    int i = 0;
    for (; i + lanes <= n; i += lanes) {
      store(y + i, load(y + i) + wa * load(a + i) + wb * load(b + i) + wc * load(c + i)
                       + wd * load(d + i));
    }
    for (; i < n; ++i) y[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i];
  }
  for (int k = 0; k < count; ++k) add_scaled(y, w[k], X + k * stride, n);
}

// w += X' y, for the same X.
inline void add_dots(double* w, const double* X, std::ptrdiff_t stride, const double* y, int count,
                     int n) {
  for (; count >= 4; count -= 4, X += 4 * stride, w += 4) {
    Vec sum[4] = {};
    int i = 0;
    for (; i + lanes <= n; i += lanes) {
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) sum[k] += load(y + i) * load(X + k * stride + i);
    }
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) {
      double rest = 0;
      for (int j = i; j < n; ++j) rest += y[j] * X[k * stride + j];
      w[k] += total(sum[k]) + rest;
    }
  }
  for (int k = 0; k < count; ++k) w[k] += dot(y, X + k * stride, n);
}

// The sums of y and of y x.
inline void moments(double* both, const double* y, const double* x, int n) {
  Vec plain{}, weighted{};
  int i = 0;
  for (; i + lanes <= n; i += lanes) {
    plain += load(y + i);
    weighted += load(y + i) * load(x + i);
  }
  double first = total(plain), second = total(weighted);
  for (; i < n; ++i) {
    first += y[i];
    second += y[i] * x[i];
  }
  both[0] = first;
  both[1] = second;
}

// One core's errors. `mu` comes in as logits and leaves as mean densities; `score` gets the
// derivatives by the logits. Both have room up to a multiple of kTile. The passes are kept apart
// because the processor overlaps short ones, and waits on a long one.
inline ErrorSums errors(double* mu, double* score, const double* y, int n, double tau, double nu) {
  const double inv_tau = 1 / tau, inv_nu = 1 / nu, gain = inv_tau * (1 + inv_nu);
  const int whole = n / lanes * lanes;
  for (int i = n; i < padded(n); ++i) mu[i] = 0;
  for (int i = 0; i < n; i += lanes) store(mu + i, exponential(-load(mu + i)));
  for (int i = 0; i < n; i += lanes) store(mu + i, kIceDensity / (1.0 + load(mu + i)));
  for (int i = 0; i < whole; i += lanes) store(score + i, (load(y + i) - load(mu + i)) * inv_tau);
  for (int i = whole; i < padded(n); ++i) score[i] = i < n ? (y[i] - mu[i]) * inv_tau : 0;

  Vec logs{}, squares{};
  for (int start = 0; start < n; start += 16 * lanes) {
    // One logarithm serves sixteen measurements, unless their product would overflow.
    Vec product = splat(1);
    for (int i = start; i < n && i < start + 16 * lanes; i += lanes) {
      const Vec r = load(score + i), mean = load(mu + i), spread = 1.0 + r * r * inv_nu;
      const Vec pull = r / spread;
      product *= spread;
      squares += r * pull;
      store(score + i, pull * mean * (gain - gain / kIceDensity * mean));
    }
    if (total(product) < 1e308) {
      logs += logarithm(product);
      continue;
    }
    for (int i = start; i < n && i < start + 16 * lanes; ++i) {
      const double r = (y[i] - mu[i]) * inv_tau;
      logs[0] += __builtin_log1p(r * r * inv_nu);
    }
  }
  return {total(logs), total(squares)};
}

// The t tail by the series of `t_tail_series`, over its constant factor, with its derivatives by
// z and nu. The arrays have room up to a multiple of kTile, and z is positive throughout.
inline void t_tails(const double* z_values, int n, double nu, double* tail, double* by_z,
                    double* by_nu) {
  const double a = (nu + 1) / 2, inv_nu = 1 / nu;
  double ratio[7], ratio_by_nu[7];
  for (int term = 0; term < 7; ++term) {
    const double inverse = 1 / (a + 6.5 - term);
    ratio[term] = (a + 6 - term) * inverse;
    ratio_by_nu[term] = 0.25 * inverse * inverse;
  }
  // Until the last pass, by_z holds 1 / (nu + z^2), by_nu the log of x and `tail` its power.
  for (int i = 0; i < n; i += lanes) {
    const Vec z = load(z_values + i), inverse = 1.0 / (nu + z * z);
    store(by_z + i, inverse);
    store(by_nu + i, logarithm(nu * inverse));
  }
  for (int i = 0; i < n; i += lanes) store(tail + i, exponential(a * load(by_nu + i)));
  for (int i = 0; i < n; i += lanes) {
    const Vec z = load(z_values + i), inverse = load(by_z + i), x = nu * inverse;
    Vec series = splat(1), series_by_x{}, series_by_nu{};
    for (int term = 0; term < 7; ++term) {
      series_by_nu = x * (ratio_by_nu[term] * series + ratio[term] * series_by_nu);
      series_by_x = ratio[term] * (series + x * series_by_x);
      series = 1.0 + ratio[term] * x * series;
    }
    const Vec log_x = load(by_nu + i), power = load(tail + i);
    const Vec by_log_x = power * z * (a * series + x * series_by_x);
    store(tail + i, power * z * series);
    store(by_z + i, power * series - by_log_x * 2.0 * z * inverse);
    store(by_nu + i,
          by_log_x * (1.0 - x) * inv_nu + power * z * (0.5 * log_x * series + series_by_nu));
  }
}

// out = exp(scale * x)
inline void exponentials(double* out, double scale, const double* x, int n) {
  int i = 0;
  for (; i + lanes <= n; i += lanes) store(out + i, exponential(scale * load(x + i)));
  for (; i < n; ++i) out[i] = exponential(splat(scale * x[i]))[0];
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

// The weights of thousands of sites outgrow the cache. So each product asks for those of the blocks
// that come next, this far away: after its own, or for the transpose before them.
constexpr int kAhead = 2048;

// y = W x, for W stored row by row. Four rows at once hide the latency; past the end they repeat.
template <typename Weight>
void multiply(double* y, const Weight* W, const double* x, int rows, int width) {
  for (int i = 0; i < rows; i += 4) {
    const Weight* row[4];
    Vec sum[4] = {};
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) row[r] = W + (i + r < rows ? i + r : i) * width;
    int j = 0;
    for (; j + lanes <= width; j += lanes) {
      const Vec given = load(x + j);
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r) sum[r] += given * load(row[r] + j);
      __builtin_prefetch(row[0] + 4 * j + kAhead, 0, 0);
    }
#pragma GCC unroll 4
    for (int r = 0; r < 4; ++r) {
      double result = total(sum[r]);
      for (int k = j; k < width; ++k) result += x[k] * row[r][k];
      if (i + r < rows) y[i + r] = result;
    }
  }
}

// x = W' y
template <typename Weight>
void multiply_transposed(double* x, const Weight* W, const double* y, int rows, int width) {
  int j = 0;
  for (; j + 4 * lanes <= width; j += 4 * lanes) {
    Vec sum[4] = {};
    for (int i = 0; i < rows; ++i) {
#pragma GCC unroll 4
      for (int c = 0; c < 4; ++c) sum[c] += y[i] * load(W + i * width + j + c * lanes);
      __builtin_prefetch(W + j * rows + i * 4 * lanes - kAhead, 0, 0);
    }
#pragma GCC unroll 4
    for (int c = 0; c < 4; ++c) store(x + j + c * lanes, sum[c]);
  }
  for (; j + lanes <= width; j += lanes) {
    Vec sum{};
    for (int i = 0; i < rows; ++i) sum += y[i] * load(W + i * width + j);
    store(x + j, sum);
  }
  for (; j < width; ++j) {
    double sum = 0;
    for (int i = 0; i < rows; ++i) sum += y[i] * W[i * width + j];
    x[j] = sum;
  }
}

#include "layered_simd.hpp"
#include "vecchia_simd.hpp"

constexpr Loops loops = {dot, add_scaled, line, add_columns, add_dots, moments, errors, t_tails,
                         exponentials, tile_product, tile_solve,
                         {multiply<double>, multiply_transposed<double>},
                         {multiply<float>, multiply_transposed<float>},
                         layered_locations, layered_errors, layered_adjoint,
                         vecchia_forward, vecchia_adjoint};
