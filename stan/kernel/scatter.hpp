// D' R^-1 D and log |R|, with their adjoint: `spatial_scatter` and `two_scale_scatter` in Stan.
#ifndef SNOWSTAN_SCATTER_HPP
#define SNOWSTAN_SCATTER_HPP

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "dispatch.hpp"

namespace snowstan {

// A matrix kept as panels of kTile rows, so that every tile and every panel is contiguous.
struct Panels {
  double* data;
  int columns;

  // The panel that starts at `row`, from `column` on.
  double* at(int row, int column) const {
    return data + std::ptrdiff_t(row) * columns + kTile * column;
  }
  double& operator()(int i, int j) const { return at(i - i % kTile, j)[i % kTile]; }
};

// Eliminating R = L L' from the stack [R; I; D'] leaves [L; L'^-1; (L^-1 D)'], which is all that
// the value and the adjoint need. Sizes are padded to whole tiles, R with the identity.
class Scatter {
 public:
  // R = (1 - nugget) exp(-distance / range) + nugget local, where a null `local` is the identity.
  // `allocate(count)` gives doubles that last until the adjoint has been taken.
  template <typename Allocate>
  Scatter(const double* D, int n, int p, const double* distance, double range, double nugget,
          const double* local, Allocate allocate)
      : n_(n), p_(p), sites_(padded(n)), fields_(padded(p)), range_(range), nugget_(nugget) {
    const auto panels = [&](int rows, int columns) {
      return Panels{allocate(std::size_t(rows) * columns), columns};
    };
    distance_ = panels(sites_, sites_);
    decay_ = panels(sites_, sites_);
    if (local) local_ = panels(sites_, sites_);
    stack_ = panels(2 * sites_ + fields_, sites_);
    solved_ = panels(sites_, fields_);
    weighted_ = panels(sites_, fields_);
    fill(D, distance, local);
    eliminate();
  }

  double log_determinant() const { return log_determinant_; }

  // Writes D' R^-1 D, whose columns are `stride` apart.
  void cross_product(double* out, int stride) const {
    for (int a = 0; a < fields_; a += kTile) {
      for (int b = 0; b < fields_; b += kTile) {
        double tile[kTile * kTile] = {};
        loops().tile_product(tile, 1, whitened(a, 0), whitened(b, 0), sites_);
        for (int j = b; j < std::min(b + kTile, p_); ++j) {
          std::copy_n(tile + kTile * (j - b), std::min(kTile, p_ - a), out + j * stride + a);
        }
      }
    }
  }

  // Takes the adjoints of the cross product and the log determinant back to the arguments.
  void adjoint(const double* by_cross, int stride, double by_log_determinant, double* by_D,
               double& by_range, double& by_nugget) const {
    const Loops& loop = loops();
    // solved = R^-1 D, and weighted = solved (by_cross + by_cross'), which is D's adjoint.
    std::fill_n(solved_.data, sites_ * fields_, 0.0);
    std::fill_n(weighted_.data, sites_ * fields_, 0.0);
    for (int i = 0; i < sites_; i += kTile) {
      for (int a = 0; a < fields_; a += kTile) {
        loop.tile_product(solved_.at(i, a), 1, inverse(i, i), whitened(a, i), sites_ - i);
      }
    }
    for (int a = 0; a < fields_; a += kTile) {
      for (int b = 0; b < fields_; b += kTile) {
        double tile[kTile * kTile] = {};
        for (int j = a; j < std::min(a + kTile, p_); ++j) {
          for (int k = b; k < std::min(b + kTile, p_); ++k) {
            tile[kTile * (k - b) + j - a] = by_cross[j * stride + k] + by_cross[k * stride + j];
          }
        }
        for (int i = 0; i < sites_; i += kTile) {
          loop.tile_product(weighted_.at(i, a), 1, solved_.at(i, b), tile, std::min(kTile, p_ - b));
        }
      }
    }
    for (int j = 0; j < p_; ++j) {
      for (int i = 0; i < n_; ++i) by_D[j * n_ + i] = weighted_(i, j);
    }

    // Each pair of sites counts once, since decay_ and local_ are zero on and above the diagonal.
    double by_sill = 0, by_local = 0, by_decay = 0;
    for (int i = 0; i < sites_; i += kTile) {
      for (int j = 0; j <= i; j += kTile) {
        double by_R[kTile * kTile] = {};
        loop.tile_product(by_R, 2 * by_log_determinant, inverse(i, i), inverse(j, i), sites_ - i);
        loop.tile_product(by_R, -1, weighted_.at(i, 0), solved_.at(j, 0), p_);
        const double* decay = decay_.at(i, j);
        by_sill += loop.dot(by_R, decay, kTile * kTile);
        if (local_.data) by_local += loop.dot(by_R, local_.at(i, j), kTile * kTile);
        for (int e = 0; e < kTile * kTile; ++e) by_R[e] *= decay[e];
        by_decay += loop.dot(by_R, distance_.at(i, j), kTile * kTile);
      }
    }
    by_range = (1 - nugget_) * by_decay / (range_ * range_);
    by_nugget = by_local - by_sill;
  }

 private:
  double* inverse(int row, int column) const { return stack_.at(sites_ + row, column); }
  double* whitened(int field, int column) const { return stack_.at(2 * sites_ + field, column); }

  void fill(const double* D, const double* distance, const double* local) {
    for (int i = 0; i < sites_; i += kTile) {
      for (int j = 0; j <= i; j += kTile) {
        double *apart = distance_.at(i, j), *decay = decay_.at(i, j), *R = stack_.at(i, j);
        const int rows = std::min(kTile, n_ - i);
        std::fill_n(apart, kTile * kTile, 0.0);
        for (int c = 0; c < std::min(kTile, n_ - j); ++c) {
          const double* column = distance + std::ptrdiff_t(j + c) * n_ + i;
          for (int r = 0; r < rows; ++r) apart[kTile * c + r] = column[r];
        }
        loops().exponentials(decay, -1 / range_, apart, kTile * kTile);
        if (i == j || rows < kTile) {
          for (int e = 0; e < kTile * kTile; ++e) {
            if (e % kTile >= rows || i + e % kTile <= j + e / kTile) decay[e] = 0;
          }
        }
        loops().line(R, 0, 1 - nugget_, decay, kTile * kTile);
        if (local) {
          double* nearby = local_.at(i, j);
          std::fill_n(nearby, kTile * kTile, 0.0);
          for (int c = 0; c < std::min(kTile, n_ - j); ++c) {
            const double* column = local + std::ptrdiff_t(j + c) * n_ + i;
            for (int r = i == j ? c + 1 : 0; r < rows; ++r) nearby[kTile * c + r] = column[r];
          }
          loops().add_scaled(R, nugget_, nearby, kTile * kTile);
        }
      }
      std::fill_n(inverse(i, i), kTile * (sites_ - i), 0.0);
      for (int e = 0; e < kTile * kTile; e += kTile + 1) stack_.at(i, i)[e] = inverse(i, i)[e] = 1;
    }
    std::fill_n(whitened(0, 0), fields_ * sites_, 0.0);
    for (int j = 0; j < p_; ++j) {
      for (int i = 0; i < n_; ++i) stack_(2 * sites_ + j, i) = D[j * n_ + i];
    }
  }

  void eliminate() {
    const Loops& loop = loops();
    for (int j = 0; j < sites_; j += kTile) {
      double* pivot = stack_.at(j, j);
      loop.tile_product(pivot, -1, stack_.at(j, 0), stack_.at(j, 0), j);
      factorise(pivot);
      const auto reduce = [&](int row, int from) {
        loop.tile_product(stack_.at(row, j), -1, stack_.at(row, from), stack_.at(j, from), j - from);
        loop.tile_solve(stack_.at(row, j), pivot);
      };
      for (int i = j + kTile; i < sites_; i += kTile) reduce(i, 0);
      for (int i = 0; i <= j; i += kTile) reduce(sites_ + i, i);  // upper triangular
      for (int a = 0; a < fields_; a += kTile) reduce(2 * sites_ + a, 0);
    }
  }

  // The Cholesky factor of one tile, with reciprocals on its diagonal.
  void factorise(double* tile) {
    double determinant = 1;
    for (int j = 0; j < kTile; ++j) {
      double* column = tile + kTile * j;
      if (!(column[j] > 0)) {
        throw std::domain_error("spatial_scatter: the correlation matrix is not positive definite");
      }
      determinant *= column[j];
      column[j] = 1 / std::sqrt(column[j]);
      for (int i = j + 1; i < kTile; ++i) column[i] *= column[j];
      for (int k = j + 1; k < kTile; ++k) {
        for (int i = k; i < kTile; ++i) tile[kTile * k + i] -= column[i] * column[k];
      }
    }
    log_determinant_ += std::log(determinant);
  }

  int n_, p_, sites_, fields_;
  double range_, nugget_, log_determinant_ = 0;
  Panels distance_, decay_, local_{}, stack_, solved_, weighted_;
};

}  // namespace snowstan

#endif
