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

// The t density at z, and the terms from which its two hypergeometric series are built.
struct TPoint {
  double a, x, x_by_nu, log_density, log_density_by_nu;

  TPoint(double z, const Errors& errors) : a((errors.nu + 1) / 2) {
    x = errors.nu / (errors.nu + z * z);
    x_by_nu = x * (1 - x) / errors.nu;
    const double log_x = std::log(x);
    log_density = errors.log_peak + a * log_x;
    log_density_by_nu = errors.log_peak_by_nu + 0.5 * log_x + a * (1 - x) / errors.nu;
  }
};

struct Series {
  double value, by_nu;
};

// The series in x for the tail if `far`, or else the one in 1 - x for the mass between 0 and z. It
// stops where a term times `size` is lost in rounding.
inline Series t_series(const TPoint& at, bool far, double size) {
  const double u = far ? at.x : 1 - at.x, u_by_nu = far ? at.x_by_nu : -at.x_by_nu;
  const double c = far ? at.a + 0.5 : 1.5, c_by_nu = far ? 0.5 : 0;
  double term = 1, term_by_nu = 0;
  Series series{1, 0};
  for (int k = 0; k < 100000 && term * size > 1e-16; ++k) {
    const double inverse = 1 / (c + k), ratio = (at.a + k) * inverse;
    term_by_nu = term_by_nu * ratio * u
                 + term * (ratio * u_by_nu + u * (0.5 - ratio * c_by_nu) * inverse);
    term *= ratio * u;
    series.value += term;
    series.by_nu += term_by_nu;
  }
  return series;
}

// The tail for any z of 0 or more, to rounding error.
inline Tail exact_tail(double z, const Errors& errors) {
  if (errors.normal()) {
    return {0.5 * std::erfc(z / std::sqrt(2.0)), -std::exp(errors.log_peak - 0.5 * z * z), 0};
  }
  const TPoint at(z, errors);
  const double nu = errors.nu, density = std::exp(at.log_density);
  // Each series serves where it converges faster. Beyond a z of 6 with a large nu, the second
  // starts with terms so small that it would stop before they grew.
  const bool far = at.x < 0.6 || z > 6;
  const Series series = t_series(at, far, density * z);
  const double mass = density * z * series.value;
  const double mass_by_nu = mass * at.log_density_by_nu + density * z * series.by_nu;
  if (far) return {mass / nu, -density, (mass_by_nu - mass / nu) / nu};
  return {0.5 - mass, -density, -mass_by_nu};
}

// The loss to truncation, -log(1 - tail), and its derivatives.
inline Tail loss_from(const Tail& tail) {
  const double t = tail.value, gain = 1 / (1 - t), t2 = t * t;
  // Nearly every tail is small enough for the series.
  const double series = t * ((1 + t * 0.5) + t2 * (1.0 / 3 + t * 0.25)
                             + t2 * t2 * ((0.2 + t * (1.0 / 6)) + t2 * (1.0 / 7 + t * 0.125)));
  return {t < 0.02 ? series : -std::log1p(-t), gain * tail.by_z, gain * tail.by_nu};
}

// That loss for t errors and any z. Below 0 it is -log of the tail beyond -z, which may be tiny.
inline Tail exact_loss(double z, const Errors& errors) {
  if (!(z < 0)) return loss_from(exact_tail(z, errors));
  if (z > -3) {
    const Tail tail = exact_tail(-z, errors);
    return {-std::log(tail.value), tail.by_z / tail.value, -tail.by_nu / tail.value};
  }
  const TPoint at(z, errors);
  const Series series = t_series(at, true, 1);
  const double over_density = -z * series.value / errors.nu;
  return {-at.log_density - std::log(over_density), -1 / over_density,
          1 / errors.nu - at.log_density_by_nu - series.by_nu / series.value};
}

// A core's log likelihood, and its derivatives by tau and nu.
struct CoreTotal {
  double value, by_tau, by_nu;
};

// Divide a core's likelihood by its positive mass. `node` counts from 1, as Stan does.
inline void truncate(CoreTotal& total, double* score, const double* mu, int n, const int* node,
                     const double* weight, int n_nodes, double tau, const Errors& errors) {
  const double inv_tau = 1 / tau;
  double value = 0, by_log_mu = 0, total_by_nu = 0;
  const auto add = [&](int i, double count, const Tail& tail) {
    const double t = tail.value, gain = count / (1 - t), pull = gain * tail.by_z * inv_tau * mu[i];
    // -log(1 - t); nearly every tail is small enough for the series.
    value += count * (t < 1e-3 ? t * (1 + t * (0.5 + t * (1.0 / 3 + t * 0.25))) : -std::log1p(-t));
    by_log_mu += pull;
    total_by_nu += gain * tail.by_nu;
    score[i] += pull * (1 - mu[i] * (1 / kIceDensity));
  };

  static thread_local std::vector<double> work;
  const int room = padded(n_nodes);
  if (int(work.size()) < 4 * room) work.resize(4 * room);
  double *z = work.data(), *tail = z + room, *by_z = tail + room, *by_nu = by_z + room;
  bool near_zero = false;
  for (int j = 0; j < n_nodes; ++j) {
    z[j] = mu[node[j] - 1] * inv_tau;
    near_zero |= z[j] < kLargeZ;
  }
  std::fill(z + n_nodes, z + room, kLargeZ);

  if (near_zero) {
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
  total.value += value;
  total.by_tau -= by_log_mu * inv_tau;
  total.by_nu += total_by_nu;
}

}  // namespace snowstan

#endif
