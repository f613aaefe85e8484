// The sites' z stretched by a Cholesky factor, with its adjoint: `noncentre` in Stan.
#ifndef SNOWSTAN_NONCENTRING_HPP
#define SNOWSTAN_NONCENTRING_HPP

#include <algorithm>
#include <cmath>

#include "dispatch.hpp"

namespace snowstan {

// Every array but `root` has n rows and p columns, and all are stored column by column.
struct Noncentring {
  int n, p;
  const double *z, *root, *freedom, *innovation;
  double *stretch, *expected, *standard, *moved;  // which `apply` fills

  void apply() const {
    const Loops& loop = loops();
    for (int e = 0; e < n * p; ++e) stretch[e] = freedom[e] * freedom[e];
    std::fill_n(expected, n * p, 0.0);
    for (int j = 0; j < p; ++j) {
      const double log_sd = at(j, j), inv_sd = std::exp(-log_sd), inv_variance = inv_sd * inv_sd;
      loop.exponentials(stretch + j * n, log_sd, stretch + j * n, n);
      for (int k = 0; k < j; ++k) loop.add_scaled(expected + j * n, at(j, k), standard + k * n, n);
      for (int e = j * n; e < (j + 1) * n; ++e) {
        const double s = stretch[e], free = freedom[e], mean = expected[e], own = innovation[e];
        const double value = s * z[e] + free * (s * s * mean * inv_variance + 2 * log_sd * own);
        moved[e] = value;
        standard[e] = (own + free * value - mean) * inv_sd;
      }
    }
  }

  // Overwrites `by_moved`. `by_z` and `by_root` come in as zeros.
  void adjoint(double* by_moved, double* by_z, double* by_root) const {
    const Loops& loop = loops();
    // A column of by_z is the adjoint of `standard` until its turn comes, and a column of by_moved
    // that of `expected` afterwards.
    for (int j = p - 1; j >= 0; --j) {
      const double inv_sd = std::exp(-at(j, j)), inv_variance = inv_sd * inv_sd;
      double by_log_sd = -loop.dot(by_z + j * n, standard + j * n, n);
      for (int e = j * n; e < (j + 1) * n; ++e) {
        const double s = stretch[e], free = freedom[e], gain = free * s * s * inv_variance;
        const double by_standard = by_z[e] * inv_sd, pull = by_moved[e] + free * by_standard;
        by_log_sd += pull * (free * free * s * z[e] + 2 * (free * free - 1) * gain * expected[e]
                             + 2 * free * innovation[e]);
        by_z[e] = pull * s;
        by_moved[e] = pull * gain - by_standard;
      }
      by_root[j * p + j] = by_log_sd;
      for (int k = 0; k < j; ++k) {
        by_root[k * p + j] = loop.dot(by_moved + j * n, standard + k * n, n);
        loop.add_scaled(by_z + k * n, at(j, k), by_moved + j * n, n);
      }
    }
  }

 private:
  double at(int i, int j) const { return root[j * p + i]; }
};

}  // namespace snowstan

#endif
