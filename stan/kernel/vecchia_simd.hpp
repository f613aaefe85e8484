// The loops of Vecchia's approximation. Each lane of a vector holds a site of its own, so that many
// small factorisations run as one. simd.hpp includes this file once for each instruction set.

// Entry (i, j) of a lower triangle of vectors, stored row by row.
SNOWSTAN_INLINE double* entry(double* triangle, int i, int j = 0) {
  return triangle + (i * (i + 1) / 2 + j) * lanes;
}

// The Cholesky factor of the first m columns of m + 1 rows, with reciprocals on its diagonal.
SNOWSTAN_INLINE void factorise_lanes(double* L, int m) {
  for (int j = 0; j < m; ++j) {
    const double* pivot = entry(L, j);
    Vec reciprocal{};
    for (int i = j; i <= m; i += 4) {
      // Four rows at once hide the latency. Past the end they repeat the last.
      double* row[4];
      Vec sum[4];
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r) {
        row[r] = entry(L, i + r < m ? i + r : m);
        sum[r] = load(row[r] + j * lanes);
      }
      for (int k = 0; k < j * lanes; k += lanes) {
        const Vec above = load(pivot + k);
#pragma GCC unroll 4
        for (int r = 0; r < 4; ++r) sum[r] -= above * load(row[r] + k);
      }
      if (i == j) reciprocal = 1.0 / square_root(sum[0]);
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r) store(row[r] + j * lanes, sum[r] * reciprocal);
    }
    store(entry(L, j, j), reciprocal);
  }
}

// x = L'^-1 x
SNOWSTAN_INLINE void solve_transposed_lanes(double* x, double* L, int m) {
  for (int i = m - 1; i >= 0; --i) {
    const double* row = entry(L, i);
    const Vec value = load(x + i * lanes) * load(row + i * lanes);
    store(x + i * lanes, value);
    for (int k = 0; k < i * lanes; k += lanes) store(x + k, load(x + k) - value * load(row + k));
  }
}

// Fills `factors`, `variance` and `fresh`. A factor's last row ends up as the regression weights.
inline void vecchia_forward(const VecchiaArrays& given) {
  const VecchiaArrays a = given;
  const int m = a.m;
  for (int first = 0; first < a.n; first += lanes) {
    double* L = a.factors + first * a.triangle();
    const int* pair[lanes];
    for (int l = 0; l < lanes; ++l) pair[l] = a.pair[first + l];
    for (int i = 0, next = 0; i <= m; ++i) {
      double* row = entry(L, i);
      for (int j = 0; j < i; ++j, ++next) {
#pragma GCC unroll 8
        for (int l = 0; l < lanes; ++l) row[j * lanes + l] = a.correlation[pair[l][next]];
      }
      store(row + i * lanes, splat(1));
    }
    factorise_lanes(L, m);
    double* weight = entry(L, m);
    Vec variance = splat(1);
    for (int k = 0; k < m * lanes; k += lanes) variance -= load(weight + k) * load(weight + k);
    store(a.variance + first, variance);
    solve_transposed_lanes(weight, L, m);

    const Vec scale = 1.0 / square_root(variance);
    for (int l = 0; l < lanes && first + l < a.n; ++l) {
      const int* neighbour = a.neighbour[first + l];
      for (int c = 0; c < a.p; c += lanes) {
        Vec rest = load(a.fields + (first + l + 1) * a.stride + c);
        for (int k = 0; k < m; ++k) {
          rest -= weight[k * lanes + l] * load(a.fields + neighbour[k] * a.stride + c);
        }
        store(a.fresh + (first + l) * a.stride + c, rest * scale[l]);
      }
    }
  }
}

// Adds to `by_fields` and `by_correlation`. `work` has room for m + 1 vectors.
inline void vecchia_adjoint(const VecchiaArrays& given, const double* by_fresh,
                            double by_log_determinant, double* by_fields, double* by_correlation,
                            double* work) {
  const VecchiaArrays a = given;
  const int m = a.m;
  for (int first = 0; first < a.n; first += lanes) {
    double *L = a.factors + first * a.triangle(), *weight = entry(L, m);
    const Vec variance = load(a.variance + first), scale = 1.0 / square_root(variance);
    Vec by_variance{};
    for (int k = 0; k <= m * lanes; k += lanes) store(work + k, Vec{});
    for (int l = 0; l < lanes && first + l < a.n; ++l) {
      const int* neighbour = a.neighbour[first + l];
      const double* pull = by_fresh + (first + l) * a.stride;
      const double* fresh = a.fresh + (first + l) * a.stride;
      by_variance[l] = (by_log_determinant - 0.5 * dot(pull, fresh, a.p)) / variance[l];
      add_scaled(by_fields + (first + l + 1) * a.stride, scale[l], pull, a.p);
      for (int k = 0; k < m; ++k) {
        const double share = scale[l] * weight[k * lanes + l];
        Vec sum{};
        for (int c = 0, at = neighbour[k] * a.stride; c < a.p; c += lanes, at += lanes) {
          sum += load(pull + c) * load(a.fields + at);
          store(by_fields + at, load(by_fields + at) - share * load(pull + c));
        }
        work[k * lanes + l] = scale[l] * total(sum);  // minus the adjoint of the weight
      }
    }

    // With v the weights and then -1, and t = by_variance v + R^-1 work, a pair's adjoint is
    // t[i] v[j] + t[j] v[i].
    for (int i = 0; i < m; ++i) {
      const double* row = entry(L, i);
      Vec value = load(work + i * lanes);
      for (int k = 0; k < i * lanes; k += lanes) value -= load(row + k) * load(work + k);
      store(work + i * lanes, value * load(row + i * lanes));
    }
    solve_transposed_lanes(work, L, m);
    const int* pair[lanes];
    for (int l = 0; l < lanes; ++l) pair[l] = a.pair[first + l];
    for (int i = 0, next = 0; i <= m; ++i) {
      const Vec v = i < m ? load(weight + i * lanes) : splat(-1);
      const Vec t = load(work + i * lanes) + by_variance * v;
      store(work + i * lanes, t);
      for (int j = 0; j < i * lanes; j += lanes, ++next) {
        const Vec both = t * load(weight + j) + v * load(work + j);
#pragma GCC unroll 8
        for (int l = 0; l < lanes; ++l) by_correlation[pair[l][next]] += both[l];
      }
    }
  }
}
