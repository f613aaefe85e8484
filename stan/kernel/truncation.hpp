// log P(measurement > 0) summed over a core, with its derivatives: `log_positive_mass` in Stan.
#ifndef SNOWSTAN_TRUNCATION_HPP
#define SNOWSTAN_TRUNCATION_HPP

#include <algorithm>
#include <cmath>
#include <vector>

#include "dispatch.hpp"

namespace snowstan {

constexpr double kLargeZ = 5;

// The error distribution: t, or normal where nu is infinite.
struct Errors {
  double nu;
  double log_peak;  // the log density at 0
  double log_peak_by_nu;

  bool normal() const { return std::isinf(nu); }
};

// P(error > z) and its derivatives.
struct Tail {
  double value, by_z, by_nu;
};

// The tail for any z of 0 or more, to rounding error.
inline Tail exact_tail(double z, const Errors& errors) {
  if (errors.normal()) {
    return {0.5 * std::erfc(z / std::sqrt(2.0)), -std::exp(errors.log_peak - 0.5 * z * z), 0};
  }
  const double nu = errors.nu, a = (nu + 1) / 2, x = nu / (nu + z * z), log_x = std::log(x);
  const double density = std::exp(errors.log_peak + a * log_x), x_by_nu = x * (1 - x) / nu;
  const double log_density_by_nu = errors.log_peak_by_nu + 0.5 * log_x + a * (1 - x) / nu;
  // Two hypergeometric series, one in x for the tail and one in 1 - x for the mass between 0 and
  // z. Each serves where it converges faster.
  const bool far = x < 0.6;
  const double u = far ? x : 1 - x, u_by_nu = far ? x_by_nu : -x_by_nu;
  const double c = far ? a + 0.5 : 1.5, c_by_nu = far ? 0.5 : 0;
  double term = 1, term_by_nu = 0, series = 1, series_by_nu = 0;
  for (int k = 0; k < 500 && term * density * z > 1e-16; ++k) {
    const double inverse = 1 / (c + k), ratio = (a + k) * inverse;
    term_by_nu = term_by_nu * ratio * u
                 + term * (ratio * u_by_nu + u * (0.5 - ratio * c_by_nu) * inverse);
    term *= ratio * u;
    series += term;
    series_by_nu += term_by_nu;
  }
  const double mass = density * z * series;
  const double mass_by_nu = mass * log_density_by_nu + density * z * series_by_nu;
  if (far) return {mass / nu, -density, (mass_by_nu - mass / nu) / nu};
  return {0.5 - mass, -density, -mass_by_nu};
}

// A core's log likelihood, and its derivatives by tau and nu.
struct CoreTotal {
  double value, by_tau, by_nu;
};

// Divide a core's likelihood by its positive mass. `node` counts from 1, as Stan does.
inline void truncate(CoreTotal& total, double* score, const double* mu, int n, const int* node,
                     const double* weight, int n_nodes, double tau, const Errors& errors) {
  const double inv_tau = 1 / tau;
  const auto add = [&](int i, double count, const Tail& tail) {
    const double t = tail.value, gain = count / (1 - t);
    // -log(1 - t); nearly every tail is small enough for the series.
    total.value += count * (t < 1e-4 ? t * (1 + t * (0.5 + t / 3)) : -std::log1p(-t));
    total.by_tau -= gain * tail.by_z * mu[i] * inv_tau * inv_tau;
    total.by_nu += gain * tail.by_nu;
    score[i] += gain * tail.by_z * inv_tau * mu[i] * (1 - mu[i] * (1 / kIceDensity));
  };

  static thread_local std::vector<double> work;
  const int room = padded(n_nodes);
  work.assign(4 * room, kLargeZ);
  double *z = work.data(), *tail = z + room, *by_z = tail + room, *by_nu = by_z + room;
  for (int j = 0; j < n_nodes; ++j) z[j] = mu[node[j] - 1] / tau;

  if (*std::min_element(z, z + n_nodes) < kLargeZ) {
    for (int i = 0; i < n; ++i) add(i, 1, exact_tail(mu[i] * inv_tau, errors));
  } else if (errors.normal()) {
    for (int j = 0; j < n_nodes; ++j) add(node[j] - 1, weight[j], exact_tail(z[j], errors));
  } else {
    const double factor = std::exp(errors.log_peak) / errors.nu;
    const double log_factor_by_nu = errors.log_peak_by_nu - 1 / errors.nu;
    loops().t_tails(z, n_nodes, errors.nu, tail, by_z, by_nu);
    for (int j = 0; j < n_nodes; ++j) {
      add(node[j] - 1, weight[j],
          {factor * tail[j], factor * by_z[j], factor * (by_nu[j] + log_factor_by_nu * tail[j])});
    }
  }
}

}  // namespace snowstan

#endif
