// One core's log likelihood and its gradient: `layered_log_likelihood` in Stan.
#ifndef SNOWSTAN_LAYERED_HPP
#define SNOWSTAN_LAYERED_HPP

#include <algorithm>
#include <cmath>
#include <vector>

#include "dispatch.hpp"
#include "truncation.hpp"

namespace snowstan {

// One core's part of the data.
struct LayeredCore {
  int n_pieces;
  const int* edge;  // n_pieces + 1 rows of all the cores' measurements, counted from 1
  const double *density, *depth, *node_depth;
  const int* node;  // of the truncation
  const double* node_weight;
  int n_nodes;
  double bend, floor;
};

// Where one core's parameters are, or where the gradient by them is added.
struct LayeredParameters {
  double* curve;  // alpha, four slopes and three critical depths, `stride` apart
  std::ptrdiff_t stride;
  double *departure, *bias, *layering, *tau, *surface, *fade, *nu;

  double& operator[](int j) const { return curve[j * stride]; }
};

// Minus `log_mass_above_zero`. Its derivatives are added to `rows` and `by_nu`.
inline double truncate_layered(const LayeredCore& core, int n, bool in_full, const Errors& errors,
                               const LayeredRows& rows, double& by_nu) {
  double total = 0, total_by_nu = 0;
  const auto add = [&](int i, double z, double inv_scale, double count, const Tail& loss) {
    const double by_location = count * loss.by_z * inv_scale;
    total += count * loss.value;
    total_by_nu += count * loss.by_nu;
    rows.by_location[i] += by_location;
    rows.by_variance[i] -= 0.5 * by_location * z * inv_scale;
  };

  if (in_full) {
    for (int i = 0; i < n; ++i) {
      const double inv_scale = 1 / std::sqrt(rows.variance[i]), z = rows.location[i] * inv_scale;
      add(i, z, inv_scale, 1, exact_loss(z, errors));
    }
  } else {
    static thread_local std::vector<double> work;
    const int room = padded(core.n_nodes);
    work.assign(5 * room, kLargeZ);
    double *z = work.data(), *inv_scale = z + room, *tail = inv_scale + room;
    double *tail_by_z = tail + room, *tail_by_nu = tail_by_z + room;
    for (int j = 0; j < core.n_nodes; ++j) {
      inv_scale[j] = 1 / std::sqrt(rows.variance[core.node[j] - 1]);
      z[j] = rows.location[core.node[j] - 1] * inv_scale[j];
    }
    const double factor = std::exp(errors.log_peak) / errors.nu;
    const double log_factor_by_nu = errors.log_peak_by_nu - 1 / errors.nu;
    loops().t_tails(z, core.n_nodes, errors.nu, tail, tail_by_z, tail_by_nu);
    for (int j = 0; j < core.n_nodes; ++j) {
      const Tail series{factor * tail[j], factor * tail_by_z[j],
                        factor * (tail_by_nu[j] + log_factor_by_nu * tail[j])};
      add(core.node[j] - 1, z[j], inv_scale[j], core.node_weight[j],
          z[j] < kLargeZ ? exact_loss(z[j], errors) : loss_from(series));
    }
  }
  by_nu += total_by_nu;
  return total;
}

// `rows` and `pieces` are room to work in.
inline double layered_core_log_likelihood(const LayeredCore& core, const LayeredParameters& at,
                                          const Errors& errors, const LayeredRows& rows,
                                          Piece* pieces, const LayeredParameters& by) {
  const Loops& loop = loops();
  const int first = core.edge[0], n = core.edge[core.n_pieces] - first, last = core.n_pieces - 1;
  std::fill_n(std::copy_n(core.depth + first - 1, n, rows.depth), kTile, 0.0);
  std::fill_n(std::copy_n(core.density + first - 1, n, rows.density), kTile, 0.0);

  const double bend = std::max(core.bend, 1e-9), tau = *at.tau, nu = errors.nu;
  LayeredCurve curve{{}, {}, 2 * bend, kIceDensity * (1 + *at.bias), -1 / *at.fade};
  for (int j = 0; j < 3; ++j) {
    curve.change[j] = at[2 + j] - at[1 + j];
    curve.bend_top[j] = at[5 + j] - bend;
  }
  const auto inv_gap = [&](int k) { return 1 / (core.node_depth[k + 1] - core.node_depth[k]); };
  for (int k = 0; k <= last; ++k) {
    const auto slope = [&](const double* v) { return k < last ? (v[k + 1] - v[k]) * inv_gap(k) : 0; };
    const double top = core.node_depth[k];
    pieces[k] = {core.edge[k] - first,        core.edge[k + 1] - first,
                 top,                         at[0] + at[1] * top + at.departure[k],
                 at[1] + slope(at.departure), at.layering[k],
                 slope(at.layering)};
  }

  const LayeredScale scale{core.floor * core.floor, tau * tau, *at.surface};
  loop.layered_locations(curve, pieces, core.n_pieces, rows);
  const LayeredErrorSums sums = loop.layered_errors(scale, nu, n, rows);
  *by.nu += n * errors.log_peak_by_nu + 0.5 * ((1 + 1 / nu) * sums.weights - sums.log_spreads);
  const double value = n * errors.log_peak - 0.5 * (sums.log_variances + (nu + 1) * sums.log_spreads)
                       + truncate_layered(core, n, sums.near_zero, errors, rows, *by.nu);

  const LayeredGradient found
      = loop.layered_adjoint(curve, scale.surface, pieces, core.n_pieces, rows);
  *by.bias += kIceDensity * found.by_ceiling;
  *by.tau += 2 * tau * found.by_tau2;
  *by.surface += 2 * scale.tau2 * found.rise_fading;
  *by.fade += 2 * scale.tau2 * scale.surface * found.rise_fading_depth * curve.decay * curve.decay;
  for (int j = 0; j < 3; ++j) {
    by[2 + j] += found.by_change[j];
    by[1 + j] -= found.by_change[j];
    by[5 + j] += found.by_bend_top[j];
  }
  for (int k = 0; k <= last; ++k) {
    const auto share_out = [&](double* by_value, double by_top, double by_slope) {
      by_value[k] += by_top;
      if (k < last) {
        by_value[k] -= by_slope * inv_gap(k);
        by_value[k + 1] += by_slope * inv_gap(k);
      }
    };
    const Piece& piece = pieces[k];
    by[0] += piece.by_logit;
    by[1] += piece.by_logit * piece.top + piece.by_logit_slope;
    share_out(by.departure, piece.by_logit, piece.by_logit_slope);
    share_out(by.layering, piece.by_layering, piece.by_layering_slope);
  }
  return value;
}

}  // namespace snowstan

#endif
