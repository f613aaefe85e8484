// The Gaussian processes of spatial.stan under any correlation R between n sites. All that they
// need of p fields D, which have a row per site and mean zero, is the scatter: a matrix of p + 1
// rows and columns, with D' R^-1 D at the top left and log |R| at the bottom right.

/** The scatter of D under any R. `spatial_scatter` is the fast way for the exponential one. */
matrix correlation_scatter(matrix D, matrix R) {
  int p = cols(D);
  matrix[rows(R), rows(R)] L = cholesky_decompose(R);
  matrix[p + 1, p + 1] result = rep_matrix(0, p + 1, p + 1);
  result[1 : p, 1 : p] = crossprod(mdivide_left_tri_low(L, D));
  result[p + 1, p + 1] = 2 * sum(log(diagonal(L)));
  return result;
}

/** The log density of vec(D') ~ normal(0, R (x) V), V ~ inverse-Wishart(dof, diag(scale)). */
real separable_log_density(matrix scatter, int n, data real dof, data vector scale) {
  int p = rows(scale);
  return lmgamma(p, 0.5 * (dof + n)) - lmgamma(p, 0.5 * dof) - 0.5 * n * p * log(pi())
         + 0.5 * dof * sum(log(scale)) - 0.5 * p * scatter[p + 1, p + 1]
         - (dof + n)
           * sum(log(diagonal(cholesky_decompose(add_diag(block(scatter, 1, 1, p, p), scale)))));
}

/** Draw that V given D. */
matrix separable_V_rng(matrix scatter, int n, real dof, vector scale) {
  int p = rows(scale);
  matrix[p, p] V = inv_wishart_rng(dof + n, add_diag(block(scatter, 1, 1, p, p), scale));
  return 0.5 * (V + V');
}

/** The log density of columns ~ normal(0, sigma^2 R), each sigma^2 ~ inverse-gamma(prior). */
real independent_log_density(matrix scatter, int n, data vector prior) {
  int p = rows(scatter) - 1;
  real total = -0.5 * p * scatter[p + 1, p + 1];
  for (j in 1 : p) {
    total += pooled_normal_log_density(scatter[j, j], n, prior);
  }
  return total;
}

/** Draw each column's sigma given D. */
vector independent_sigma_rng(matrix scatter, int n, vector prior) {
  vector[rows(scatter) - 1] result;
  for (j in 1 : rows(result)) {
    result[j] = pooled_sd_rng(scatter[j, j], n, prior);
  }
  return result;
}
