// Picks the widest instruction set that the CPU has, when the program runs. The binary needs no
// -march flag, and so runs on any CPU of its architecture.
#ifndef SNOWSTAN_DISPATCH_HPP
#define SNOWSTAN_DISPATCH_HPP

#include <cstdlib>
#include <string>

#include "layered_types.hpp"

#define SNOWSTAN_INLINE static inline __attribute__((always_inline))

namespace snowstan {

constexpr double kIceDensity = 0.917;
constexpr int kTile = 8;

constexpr int padded(int n) { return (n + kTile - 1) / kTile * kTile; }

// With r the residual over tau: the sums of log(1 + r^2 / nu) and of r^2 / (1 + r^2 / nu).
struct ErrorSums {
  double logs, squares;
};

// The functions of simd.hpp and layered_simd.hpp, where they are documented.
struct Loops {
  double (*dot)(const double*, const double*, int);
  void (*add_scaled)(double*, double, const double*, int);
  void (*line)(double*, double, double, const double*, int);
  ErrorSums (*errors)(double*, double*, const double*, int, double, double);
  void (*t_tails)(const double*, int, double, double*, double*, double*);
  void (*tile_exponential)(double*, double, const double*);
  void (*tile_product)(double*, double, const double*, const double*, int);
  void (*tile_solve)(double*, const double*);
  void (*multiply)(double*, const double*, const double*, int, int);
  void (*multiply_transposed)(double*, const double*, const double*, int, int);
  void (*layered_locations)(const LayeredCurve&, const Piece*, int, const LayeredRows&);
  LayeredErrorSums (*layered_errors)(const LayeredScale&, double, int, const LayeredRows&);
  LayeredGradient (*layered_adjoint)(const LayeredCurve&, double, Piece*, int, const LayeredRows&);
};

namespace baseline {
constexpr int lanes = 2;
#include "simd.hpp"
}  // namespace baseline

// MinGW does not align the stack for wide vectors.
#if defined(__x86_64__) && !defined(_WIN32)
#define SNOWSTAN_WIDE_VECTORS

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
namespace avx2 {
constexpr int lanes = 4;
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
