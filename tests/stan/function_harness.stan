// Every other Stan function, evaluated on data.
functions {
#include functions/all.stan
#include functions/coregional.stan
}
data {
  int n;
  matrix[n, 12] theta;
  vector[n] cooling;
  vector[n] smb;
  int m;
  int n_basis;
  vector[m] depth;
  matrix[m, n_basis] basis;
  matrix[n, n_basis] beta;
  real ridge;
  int n_z;
  vector[n_z] z;
  real nu;
  int p;
  matrix[n, p] D;
  matrix[n, n] distance;
  vector[p] range_km;
  real nugget;
  real dof;
  vector[p] scale;
  vector[2] prior;
}
transformed data {
  matrix[m, 2 + n_basis] design = append_col(append_col(rep_vector(1, m), depth), basis);
  matrix[2 * (2 + n_basis), m] running = running_sums(design, {1, m + 1});
  vector[m] weight = truncation_weights(depth, {1, m + 1});
  vector[count_positive(weight)] node_weight = weight[which_positive(weight)];
}
generated quantities {
  matrix[n, 12] state = arrhenius_shift(theta, cooling);
  matrix[n, 8] curves = densification_curves(state, smb);
  array[n] vector[m] logit_qr;
  array[n] vector[m] logit_fast;
  vector[n_z] t_tail = t_tail_series(z, nu);
  array[2] vector[n_z] positive_mass;
  vector[m] weights = weight;
  real separable = separable_gp_lpdf(D | distance, range_km[1], nugget, dof, scale);
  real independent = independent_gp_lpdf(D | distance, range_km[1], nugget, prior);
  real coregional = coregional_gp_lpdf(D | distance, range_km, nugget, dof, scale);
  real pooled = pooled_normal_lpdf(col(D, 1) | prior);
  matrix[p, p] V = separable_covariance_rng(D, distance, range_km[1], nugget, dof, scale);
  matrix[p, p] loadings = coregional_loadings_rng(D, distance, range_km, nugget, dof, scale);
  vector[p] sigma = independent_sd_rng(D, distance, range_km[1], nugget, prior);
  for (i in 1 : n) {
    logit_qr[i] = core_logit_qr(curves[i], beta[i]', depth, basis, ridge);
    logit_fast[i] = core_logit(curves[i], beta[i]', design, running, 1, m, ridge);
  }
  // For the first site's core, at scales that put its surface z standard errors above zero.
  for (i in 1 : n_z) {
    vector[m] mu = ice_density() * inv_logit(logit_fast[1]);
    positive_mass[1, i] = log_positive_mass(mu, mu[1] / z[i], nu, which_positive(weight), node_weight);
    positive_mass[2, i]
      = log_positive_mass(mu, mu[1] / z[i], positive_infinity(), which_positive(weight), node_weight);
  }
}
