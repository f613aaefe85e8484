// Gaussian processes over sites, with their conjugate variances integrated out. D has a row per
// site and a column per field, and mean zero. Each `_rng` draws those variances given D.

/**
 * The density of n normal values whose variance is inverse-gamma(prior[1], prior[2]), from their
 * sum of squares.
 */
real pooled_normal_log_density(real sum_of_squares, int n, data vector prior) {
  return lgamma(prior[1] + 0.5 * n) - lgamma(prior[1]) + prior[1] * log(prior[2])
         - 0.5 * n * log(2 * pi()) - (prior[1] + 0.5 * n) * log(prior[2] + 0.5 * sum_of_squares);
}

real pooled_sd_rng(real sum_of_squares, int n, vector prior) {
  return sqrt(inv_gamma_rng(prior[1] + 0.5 * n, prior[2] + 0.5 * sum_of_squares));
}

/** x ~ normal(0, sigma^2), sigma^2 ~ inverse-gamma(prior[1], prior[2]). */
real pooled_normal_lpdf(vector x, data vector prior) {
  return pooled_normal_log_density(dot_self(x), rows(x), prior);
}

/** vec(D') ~ normal(0, R (x) V), V ~ inverse-Wishart(dof, diag(scale)). */
real separable_gp_lpdf(matrix D, data matrix distance, real range_km, real nugget,
                       data real dof, data vector scale) {
  int n = rows(D);
  int p = cols(D);
  matrix[p + 1, p + 1] scatter = spatial_scatter(D, distance, range_km, nugget);
  return lmgamma(p, 0.5 * (dof + n)) - lmgamma(p, 0.5 * dof) - 0.5 * n * p * log(pi())
         + 0.5 * dof * sum(log(scale)) - 0.5 * p * scatter[p + 1, p + 1]
         - (dof + n)
           * sum(log(diagonal(cholesky_decompose(add_diag(block(scatter, 1, 1, p, p), scale)))));
}

matrix separable_covariance_rng(matrix D, data matrix distance, real range_km, real nugget,
                                real dof, vector scale) {
  int p = cols(D);
  matrix[p + 1, p + 1] scatter = spatial_scatter(D, distance, range_km, nugget);
  matrix[p, p] V = inv_wishart_rng(dof + rows(D), add_diag(block(scatter, 1, 1, p, p), scale));
  return 0.5 * (V + V');
}

/** Independent fields that share R, each with a variance ~ inverse-gamma(prior[1], prior[2]). */
real independent_gp_lpdf(matrix D, data matrix distance, real range_km, real nugget,
                         data vector prior) {
  int p = cols(D);
  matrix[p + 1, p + 1] scatter = spatial_scatter(D, distance, range_km, nugget);
  real total = -0.5 * p * scatter[p + 1, p + 1];
  for (j in 1 : p) {
    total += pooled_normal_log_density(scatter[j, j], rows(D), prior);
  }
  return total;
}

vector independent_sd_rng(matrix D, data matrix distance, real range_km, real nugget,
                          vector prior) {
  int p = cols(D);
  matrix[p + 1, p + 1] scatter = spatial_scatter(D, distance, range_km, nugget);
  vector[p] result;
  for (j in 1 : p) {
    result[j] = pooled_sd_rng(scatter[j, j], rows(D), prior);
  }
  return result;
}
