// D' R^-1 D and log |R| in Vecchia's approximation, with their adjoint: `vecchia_scatter` in Stan.
#ifndef SNOWSTAN_VECCHIA_HPP
#define SNOWSTAN_VECCHIA_HPP

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

#include "autodiff.hpp"
#include "dispatch.hpp"

namespace snowstan {

// The pairs of sites, and each site's among them. These point into the model's data.
struct Neighbourhoods {
  int n_pairs;
  const double *distance, *local;
  const std::vector<std::vector<int>>&neighbour, &pair;
};

class VecchiaScatter {
 public:
  template <typename Scalar>
  VecchiaScatter(Memory<Scalar>& memory, const double* D, int n, int p, double range,
                 double nugget, const Neighbourhoods& near)
      : n_pairs_(near.n_pairs), distance_(near.distance), local_(near.local), range_(range),
        nugget_(nugget) {
    const auto room = [&](std::size_t count) { return memory.template get<double>(count); };
    const int stride = padded(p), m = near.neighbour[0].size();
    const int** lists = memory.template get<const int*>(2 * padded(n));
    for (int s = 0; s < padded(n); ++s) {
      lists[s] = near.neighbour[std::min(s, n - 1)].data();
      lists[padded(n) + s] = near.pair[std::min(s, n - 1)].data();
    }
    double *correlation = room(n_pairs_ + 1), *fields = room((n + 1) * stride);
    a_ = {n, m, p, stride, lists, lists + padded(n), correlation, fields};
    a_.factors = room(padded(n) * a_.triangle());
    a_.variance = room(padded(n));
    a_.fresh = room(n * stride);
    decay_ = room(n_pairs_);
    by_fresh_ = room(n * stride);
    work_ = room((m + 1) * kTile);

    loops().exponentials(decay_, -1 / range, distance_, n_pairs_);
    correlation[0] = 0;
    loops().line(correlation + 1, 0, 1 - nugget, decay_, n_pairs_);
    loops().add_scaled(correlation + 1, nugget, local_, n_pairs_);
    std::fill_n(fields, (n + 1) * stride, 0.0);
    by_site(fields + stride) = Eigen::Map<const Eigen::MatrixXd>(D, n, p).transpose();
    loops().vecchia_forward(a_);
    for (int s = 0; s < n; ++s) {
      if (!(a_.variance[s] > 0)) {
        throw std::domain_error("vecchia_scatter: a correlation matrix is not positive definite");
      }
      log_determinant_ += std::log(a_.variance[s]);
    }
  }

  double log_determinant() const { return log_determinant_; }

  // Writes D' R^-1 D, whose columns are `stride` apart.
  void cross_product(double* out, int stride) const {
    Strided(out, a_.p, a_.p, stride).noalias() = by_site(a_.fresh) * by_site(a_.fresh).transpose();
  }

  // Takes the adjoints of the cross product and the log determinant back to the arguments.
  void adjoint(const double* by_cross, int stride, double by_log_determinant, double* by_D,
               double& by_range, double& by_nugget) const {
    const Strided cross(const_cast<double*>(by_cross), a_.p, a_.p, stride);
    std::fill_n(by_fresh_, a_.n * a_.stride, 0.0);
    by_site(by_fresh_).noalias() = (cross + cross.transpose()) * by_site(a_.fresh);
    static thread_local std::vector<double> by_fields, by_correlation;
    by_fields.assign((a_.n + 1) * a_.stride, 0.0);
    by_correlation.assign(n_pairs_ + 1, 0.0);
    loops().vecchia_adjoint(a_, by_fresh_, by_log_determinant, by_fields.data(),
                            by_correlation.data(), work_);
    Eigen::Map<Eigen::MatrixXd>(by_D, a_.n, a_.p) = by_site(&by_fields[a_.stride]).transpose();

    double* by_pair = by_correlation.data() + 1;
    by_nugget = loops().dot(by_pair, local_, n_pairs_) - loops().dot(by_pair, decay_, n_pairs_);
    for (int k = 0; k < n_pairs_; ++k) by_pair[k] *= decay_[k];
    by_range = (1 - nugget_) * loops().dot(by_pair, distance_, n_pairs_) / (range_ * range_);
  }

 private:
  using Strided = Eigen::Map<Eigen::MatrixXd, 0, Eigen::OuterStride<>>;

  // A column for each site.
  Strided by_site(double* values) const { return Strided(values, a_.p, a_.n, a_.stride); }

  VecchiaArrays a_;
  int n_pairs_;
  const double *distance_, *local_;
  double range_, nugget_, log_determinant_ = 0;
  double *decay_, *by_fresh_, *work_;
};

}  // namespace snowstan

#endif
