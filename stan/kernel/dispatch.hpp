// Picks the widest instruction set that the CPU has, when the program runs. The binary needs no
// -march flag, and so runs on any CPU of its architecture.
#ifndef SNOWSTAN_DISPATCH_HPP
#define SNOWSTAN_DISPATCH_HPP

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdlib>
#include <string>

#include "layered_types.hpp"

// MinGW does not align the stack for wide vectors.
#if defined(__x86_64__) && !defined(_WIN32)
#define SNOWSTAN_WIDE_VECTORS
#include <immintrin.h>
#endif

#define SNOWSTAN_INLINE static inline __attribute__((always_inline))

namespace snowstan {

constexpr double kIceDensity = 0.917;
constexpr int kTile = 8;

constexpr int padded(int n) { return (n + kTile - 1) / kTile * kTile; }

// With r the residual over tau: the sums of log(1 + r^2 / nu) and of r^2 / (1 + r^2 / nu).
struct ErrorSums {
  double logs, squares;
};

// For n sites with m neighbours and p fields. Sites and pairs count from 1, and entry 0 of
// `correlation` and of `fields` is zero. A site's fields are adjacent, and sites `stride` apart.
struct VecchiaArrays {
  int n, m, p, stride;
  const int *const *neighbour, *const *pair;
  const double *correlation, *fields;
  double *factors, *variance, *fresh;

  std::ptrdiff_t triangle() const { return std::ptrdiff_t(m + 1) * (m + 2) / 2; }
};

template <typename Weight>
struct Products {
  void (*multiply)(double*, const Weight*, const double*, int, int);
  void (*multiply_transposed)(double*, const Weight*, const double*, int, int);
};

// The functions of simd.hpp and the files that it includes, where they are documented.
struct Loops {
  double (*dot)(const double*, const double*, int);
  void (*add_scaled)(double*, double, const double*, int);
  void (*line)(double*, double, double, const double*, int);
  void (*add_columns)(double*, const double*, std::ptrdiff_t, const double*, int, int);
  void (*add_dots)(double*, const double*, std::ptrdiff_t, const double*, int, int);
  void (*moments)(double*, const double*, const double*, int);
  ErrorSums (*errors)(double*, double*, const double*, int, double, double);
  void (*t_tails)(const double*, int, double, double*, double*, double*);
  void (*exponentials)(double*, double, const double*, int);
  void (*tile_product)(double*, double, const double*, const double*, int);
  void (*tile_solve)(double*, const double*);
  Products<double> doubles;
  Products<float> singles;
  void (*layered_locations)(const LayeredCurve&, const Piece*, int, const LayeredRows&);
  LayeredErrorSums (*layered_errors)(const LayeredScale&, double, int, const LayeredRows&);
  LayeredGradient (*layered_adjoint)(const LayeredCurve&, double, Piece*, int, const LayeredRows&);
  void (*vecchia_forward)(const VecchiaArrays&);
  void (*vecchia_adjoint)(const VecchiaArrays&, const double*, double, double*, double*, double*);
};

// `larger` and `smaller` keep a NaN in their first argument.
namespace baseline {
constexpr int lanes = 2;
typedef double Vec __attribute__((vector_size(16)));
SNOWSTAN_INLINE Vec larger(Vec a, Vec b) { return Vec{std::max(a[0], b[0]), std::max(a[1], b[1])}; }
SNOWSTAN_INLINE Vec smaller(Vec a, Vec b) { return Vec{std::min(a[0], b[0]), std::min(a[1], b[1])}; }
SNOWSTAN_INLINE Vec square_root(Vec x) { return Vec{std::sqrt(x[0]), std::sqrt(x[1])}; }
SNOWSTAN_INLINE Vec load(const float* from) { return Vec{from[0], from[1]}; }
#include "simd.hpp"
}  // namespace baseline

#ifdef SNOWSTAN_WIDE_VECTORS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
namespace avx2 {
constexpr int lanes = 4;
typedef double Vec __attribute__((vector_size(32)));
SNOWSTAN_INLINE Vec larger(Vec a, Vec b) { return _mm256_max_pd(b, a); }
SNOWSTAN_INLINE Vec smaller(Vec a, Vec b) { return _mm256_min_pd(b, a); }
SNOWSTAN_INLINE Vec square_root(Vec x) { return _mm256_sqrt_pd(x); }
SNOWSTAN_INLINE Vec load(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
#include "simd.hpp"
}  // namespace avx2
#ifdef __clang__
#pragma clang attribute pop
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq")
#endif
namespace avx512 {
constexpr int lanes = 8;
typedef double Vec __attribute__((vector_size(64)));
SNOWSTAN_INLINE Vec larger(Vec a, Vec b) { return _mm512_max_pd(b, a); }
SNOWSTAN_INLINE Vec smaller(Vec a, Vec b) { return _mm512_min_pd(b, a); }
SNOWSTAN_INLINE Vec square_root(Vec x) { return _mm512_sqrt_pd(x); }
SNOWSTAN_INLINE Vec load(const float* from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
#include "simd.hpp"
}  // namespace avx512
#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif

// SNOWSTAN_SIMD=avx2 or baseline caps the choice, to get one CPU's draws on another.
inline const Loops& choose_loops() {
#ifdef SNOWSTAN_WIDE_VECTORS
  const char* setting = std::getenv("SNOWSTAN_SIMD");
  const std::string cap = setting ? setting : "";
  if (cap != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    return wide && cap != "avx2" ? avx512::loops : avx2::loops;
  }
#endif
  return baseline::loops;
}

inline const Loops& loops() {
  static const Loops& chosen = choose_loops();
  return chosen;
}

}  // namespace snowstan

#endif
