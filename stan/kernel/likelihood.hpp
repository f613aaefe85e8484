// One core's log likelihood and its gradient: `core_logit` and `cores_log_likelihood` in Stan.
#ifndef SNOWSTAN_LIKELIHOOD_HPP
#define SNOWSTAN_LIKELIHOOD_HPP

#include <algorithm>
#include <cmath>
#include <vector>

#include "dispatch.hpp"
#include "truncation.hpp"

namespace snowstan {

// One core's rows of the data.
struct Core {
  int n, n_basis;
  const double* density;
  const double* design;  // columns 1, depth, basis, `stride` apart
  std::ptrdiff_t stride;
  const double* running;
  const int* node;
  const double* node_weight;
  int n_nodes;

  const double* column(int j) const { return design + j * stride; }
};

// The stages that a core passes through, and the sums over each that the projection needs.
class Stages {
 public:
  int edge[5];  // stage m holds rows edge[m] to edge[m + 1] - 1

  // `sums` is room for 8 values for each column of the design.
  Stages(const Core& core, const double* kappa, double* sums)
      : width_(2 + core.n_basis), sums_(sums) {
    // Three binary searches in step, with no branch to mispredict.
    const double* depth = core.column(1);
    int at[3] = {};
    for (int left = core.n; left > 1; left -= left / 2) {
      for (int m = 0; m < 3; ++m) at[m] += (depth[at[m] + left / 2] <= kappa[m]) * (left / 2);
    }
    edge[0] = 0;
    edge[4] = core.n;
    for (int m = 0; m < 3; ++m) edge[m + 1] = std::max(edge[m], at[m] + (depth[at[m]] <= kappa[m]));
    for (int m = 0; m < 4; ++m) {
      const auto row = [&](int rows) { return core.running + (rows - 1) * 2L * width_; };
      double* own = sums + 2 * width_ * m;
      for (int j = 0; j < 2 * width_; ++j) own[j] = edge[m + 1] ? row(edge[m + 1])[j] : 0;
      for (int j = 0; edge[m] && j < 2 * width_; ++j) own[j] -= row(edge[m])[j];
    }
    for (int m = 0; m < 4; ++m) {
      for (int j = 0; j <= m; ++j) origin_[m][j] = (j < m ? kappa[j] : 0) - (j ? kappa[j - 1] : 0);
    }
  }

  // The sum over stage m of column j of the design, and of depth times that column.
  double sum(int m, int j) const { return sums_[2 * width_ * m + j]; }
  double depth_sum(int m, int j) const { return sum(m, width_ + j); }

  // In stage m, Z v = intercept(m, v) + v[m] depth.
  double intercept(int m, const double* v) const {
    double result = 0;
    for (int j = 0; j <= m; ++j) result += origin_[m][j] * v[j];
    return result;
  }

  // The sum of Z v over stage m.
  double sum_of(int m, const double* v) const {
    return sum(m, 0) * intercept(m, v) + sum(m, 1) * v[m];
  }

  // out = Z'w, from the sums of w and of depth times w over each stage.
  void transposed(const double* w, const double* depth_w, double* out) const {
    for (int j = 0; j < 4; ++j) {
      out[j] = depth_w[j];
      for (int m = j; m < 4; ++m) out[j] += origin_[m][j] * w[m];
    }
  }

  // Factorise Z'Z + ridge I as L D L', with L below the diagonal and 1 / D on it.
  void factorise(double ridge) {
    double gram[4][4];
    for (int j = 0; j < 4; ++j) {
      double w[4], depth_w[4];
      for (int m = 0; m < 4; ++m) {
        w[m] = origin_[m][j] * sum(m, 0) + (m == j ? sum(m, 1) : 0);
        depth_w[m] = origin_[m][j] * sum(m, 1) + (m == j ? depth_sum(m, 1) : 0);
      }
      transposed(w, depth_w, gram[j]);
      gram[j][j] += ridge;
    }
    for (int j = 0; j < 4; ++j) {
      factor_[j][j] = 1 / gram[j][j];
      for (int i = j + 1; i < 4; ++i) {
        factor_[i][j] = gram[i][j] * factor_[j][j];
        for (int k = j + 1; k <= i; ++k) gram[i][k] -= factor_[i][j] * gram[k][j];
      }
    }
  }

  // v = (Z'Z + ridge I)^-1 v
  void solve(double* v) const {
    for (int i = 1; i < 4; ++i) {
      for (int j = 0; j < i; ++j) v[i] -= factor_[i][j] * v[j];
    }
    for (int i = 3; i >= 0; --i) {
      v[i] *= factor_[i][i];
      for (int j = i + 1; j < 4; ++j) v[i] -= factor_[j][i] * v[j];
    }
  }

 private:
  int width_;
  const double* sums_;
  double origin_[4][4] = {};
  double factor_[4][4] = {};
};

// `site` holds the curve (alpha, four slopes, three critical depths) and then beta. The gradient
// by these is added to `by_site`.
inline CoreTotal core_log_likelihood(const Core& core, const double* site, double tau,
                                     const Errors& errors, double ridge, double* by_site) {
  const Loops& loop = loops();
  const double *slope = site + 1, *beta = site + 8, *depth = core.column(1);
  const int n = core.n;
  static thread_local std::vector<double> store;
  const std::size_t room = 2 * padded(n) + 8 * (2 + core.n_basis);
  if (store.size() < room) store.resize(room);
  double *mu = store.data(), *score = mu + padded(n);
  Stages stages(core, site + 5, score + padded(n));

  // u = H beta and c = (Z'Z + ridge I)^-1 Z'u.
  double u[4] = {}, c[4] = {}, net[4];
  if (core.n_basis) {
    double depth_u[4] = {};
    for (int m = 0; m < 4; ++m) {
      for (int k = 0; k < core.n_basis; ++k) {
        u[m] += stages.sum(m, 2 + k) * beta[k];
        depth_u[m] += stages.depth_sum(m, 2 + k) * beta[k];
      }
    }
    stages.factorise(ridge);
    stages.transposed(u, depth_u, c);
    stages.solve(c);
  }

  for (int m = 0; m < 4; ++m) {
    const int top = stages.edge[m];
    net[m] = slope[m] - c[m];
    loop.line(mu + top, site[0] + stages.intercept(m, net), net[m], depth + top,
              stages.edge[m + 1] - top);
  }
  loop.add_columns(mu, core.column(2), core.stride, beta, core.n_basis, n);

  const ErrorSums sums = loop.errors(mu, score, core.density, n, tau, errors.nu);
  const double gain = 1 + 1 / errors.nu;
  CoreTotal total{n * (errors.log_peak - std::log(tau)), (gain * sums.squares - n) / tau, 0};
  if (errors.normal()) {
    total.value -= 0.5 * sums.squares;
  } else {
    total.value -= 0.5 * (errors.nu + 1) * sums.logs;
    total.by_nu = n * errors.log_peak_by_nu + 0.5 * (gain * sums.squares / errors.nu - sums.logs);
  }
  truncate(total, score, mu, n, core.node, core.node_weight, core.n_nodes, tau, errors);

  // The adjoint. With w the score, d = (Z'Z + ridge I)^-1 Z'w takes w through the projection.
  double w[4], depth_w[4], d[4];
  for (int m = 0; m < 4; ++m) {
    const int top = stages.edge[m], count = stages.edge[m + 1] - top;
    double both[2] = {};
    if (count) loop.moments(both, score + top, depth + top, count);
    w[m] = both[0];
    depth_w[m] = both[1];
    by_site[0] += w[m];
  }
  stages.transposed(w, depth_w, d);
  for (int m = 0; m < 4; ++m) by_site[1 + m] += d[m];
  stages.solve(d);  // zero where there is no smoother, as nothing was factorised
  loop.add_dots(by_site + 8, core.column(2), core.stride, score, core.n_basis, n);
  for (int m = 0; m < 4; ++m) {
    const double level = stages.intercept(m, d);
    for (int k = 0; k < core.n_basis; ++k) {
      by_site[8 + k] -= level * stages.sum(m, 2 + k) + d[m] * stages.depth_sum(m, 2 + k);
    }
  }
  // Moving a critical depth moves every measurement below it from one stage to the next.
  double w_below = 0, w_perp_below = 0, smoother_below = 0;
  for (int m = 3; m > 0; --m) {
    w_below += w[m];
    w_perp_below += w[m] - stages.sum_of(m, d);
    smoother_below += u[m] - stages.sum_of(m, c);
    by_site[4 + m] += (slope[m - 1] - slope[m]) * w_below - (c[m - 1] - c[m]) * w_perp_below
                      - (d[m - 1] - d[m]) * smoother_below;
  }
  return total;
}

}  // namespace snowstan

#endif
