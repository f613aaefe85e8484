// Every other Stan function, evaluated on data.
functions {
#include functions/all.stan
#include functions/coregional.stan
#include functions/sampling.stan
#include functions/scatter.stan
#include functions/layered.stan
#include functions/layered_engine.stan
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
  matrix[n, n] R;
  vector[n] temperature;
  vector[8] node_depth;
  vector[8] node_value;
  vector[8] node_sd;
  real r;
  vector[3] trend;
  matrix[n, 4] site_design;
  matrix[3, 12] loading;
  vector[m] relative_z;
}
transformed data {
  matrix[m, 2 + n_basis] design = append_col(append_col(rep_vector(1, m), depth), basis);
  matrix[2 * (2 + n_basis), m] running = running_sums(design, {1, m + 1});
  vector[m] weight = truncation_weights(depth, {1, m + 1});
  vector[count_positive(weight)] node_weight = weight[which_positive(weight)];
  int reached = nodes_reached(depth, {1, m + 1}, node_depth)[1];
  array[reached + 1] int edge = piece_starts(depth, {1, m + 1}, node_depth, {1, reached + 1});
}
transformed parameters {
  // Current versions of Stan take a function whose name ends so in this block alone.
  matrix[n, 12] unstretched = unstretch(theta, temperature, 0);
  real log_jacobian = unstretch_log_jacobian(theta, unstretched, temperature, 0);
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
  matrix[p + 1, p + 1] scatter = correlation_scatter(D, R);
  real any_separable = separable_log_density(scatter, n, dof, scale);
  real any_independent = independent_log_density(scatter, n, prior);
  matrix[p, p] any_V = separable_V_rng(scatter, n, dof, scale);
  vector[p] any_sigma = independent_sigma_rng(scatter, n, prior);
  int n_reached = reached;
  vector[m] interpolated = piecewise_linear(head(node_value, reached), node_depth, depth, edge);
  array[n] vector[m] logit_rounded;
  array[n] vector[m] logit_sharp;
  vector[n_z] mass_above_zero;
  // Two cores, which reach five nodes and three.
  real markov = markov_layering_lpdf(node_value | node_sd, r, 3.5, {1, 2, 3, 4, 5, 1, 2, 3}, {1, 6, 9},
                                     {1, 2, 3, 4, 6, 7}, {2, 3, 4, 5, 7, 8});
  real logit_density = logit_normal_lpdf(r | prior);
  matrix[n, 12] surface = trend_surface(node_value, trend, site_design, loading);
  for (i in 1 : n) {
    logit_rounded[i] = rounded_logit(curves[i], depth, 4);
    logit_sharp[i] = rounded_logit(curves[i], depth, 0);
    logit_qr[i] = core_logit_qr(curves[i], beta[i]', depth, basis, ridge);
    logit_fast[i] = core_logit(curves[i], beta[i]', design, running, 1, m, ridge);
  }
  // For the first site's core, at scales that put its surface z standard errors above zero.
  for (i in 1 : n_z) {
    vector[m] mu = ice_density() * inv_logit(logit_fast[1]);
    mass_above_zero[i]
      = log_mass_above_zero(z[i] * relative_z, nu, which_positive(weight), node_weight);
    positive_mass[1, i] = log_positive_mass(mu, mu[1] / z[i], nu, which_positive(weight), node_weight);
    positive_mass[2, i]
      = log_positive_mass(mu, mu[1] / z[i], positive_infinity(), which_positive(weight), node_weight);
  }
}
