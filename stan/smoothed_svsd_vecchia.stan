// snowstan model: smoothed_svsd
// The smoothed spatially varying snow density model of White, Keeler, Sheanshang and Rupper.
// For core i of campaign m at site s, and depth x:
//
//   (1) y ~ t_nu(mu, tau_i^2), truncated below at 0
//   (2) logit(mu / rho_ice) = alpha(s) + z(s, x)' k(s) + h_perp(s, x)' beta(s)
//   (3) k = A exp(-E / RT), in each of four stages
//   (4) log tau_i^2 ~ normal(log(tau_m^2 dx_i^eta_m), sigma_tau^2)
//   (5) theta ~ normal(M gamma, R (x) V)
//   (6) beta_k ~ normal(0, sigma_beta_k^2 R_beta)
//
// theta holds alpha, A, E and the critical densities: see functions/densification.stan.
// V, sigma_beta and sigma_tau are integrated out, then drawn in generated quantities.
//
// This is smoothed_svsd.stan for many sites. R is in Vecchia's approximation, and the sampler
// has a further reparameterisation, `spread`. For another correlation, give its value at each pair
// to `neighbour_scatter`. scripts/make_vecchia.py writes this file from smoothed_svsd.stan.
functions {
#include functions/all.stan
#include functions/sampling.stan
#include functions/scatter.stan
#include functions/vecchia.stan
#include functions/noncentring.stan
#include functions/vecchia_engine.stan
}
data {
#include blocks/neighbour_data.stan
#include blocks/survey_data.stan
#include blocks/smoother_data.stan
#include blocks/noncentring_data.stan
}
transformed data {
#include blocks/prepare.stan
#include blocks/latent_layout.stan
  vector[n_pairs] pair_local = rep_vector(0, n_pairs);
  int frees_E = n_processes > 0 && n_trends > 0 && inv_reference_temperature > 0;
}
parameters {
  vector[n_latent] z;  // gamma, the trends, and each site's state and beta, preconditioned
  real<lower=range_bounds[1], upper=range_bounds[2]> range_km;  // 1 / phi, of R
  real<lower=range_bounds[1], upper=range_bounds[2]> beta_range_km;  // 1 / phi_beta, of R_beta
  vector<lower=0, upper=1>[has_nugget] nugget;  // of R; the paper has none
  vector<lower=0, upper=1>[has_nugget] beta_nugget;  // of R_beta
  real<lower=nu_bounds[1], upper=nu_bounds[2]> nu;
  vector<offset=campaign_prior[1]>[n_cores] log_tau2;  // tau in g/cm3
  vector<offset=campaign_prior[1]>[n_campaigns] campaign_level;  // log tau^2 at its mean log dx
  vector[n_weighted] eta;  // of the campaigns whose dx varies
  vector[n_processes > 0 ? 78 + choose(n_basis + 1, 2) : 0] spread;
}
transformed parameters {
  matrix[n_sites, n_basis] beta;
  vector[8] gamma;
  vector[n_trends] trend;  // of theta's mean in climate; the paper has none
  matrix[n_sites, 12] theta;
  // The mean in (4)
  vector[n_cores] log_tau2_expected
    = expected_log_tau2(campaign_level, eta, weighted, campaign, log_dx);
  real log_likelihood;
  real log_stretch;
  {
    // The sampler's devices, which leave the posterior as it is. A site's state is its theta
    // with log k at the site's own temperature, which is what the data see.
    vector[n_latent] latent
      = precondition(noncentre(z, spread_root(spread, n_processes), freedom, innovation, n_global),
                     centre, block_size, block_width, block_index, block_weights);
    matrix[n_sites, 12] moved = to_matrix(segment(latent, n_global + 1, 12 * n_sites), n_sites, 12);
    matrix[n_sites, 12] state;
    gamma = unstretch_means(head(latent, 8), frees_E);
    state = frees_E ? with_regional_E(moved, gamma)
                    : unstretch(moved, temperature, inv_reference_temperature);
    log_stretch = unstretch_log_jacobian(moved, state, temperature, inv_reference_temperature)
                  + unstretch_means_log_jacobian(head(latent, 8), gamma, frees_E);
    trend = segment(latent, 9, n_trends);
    beta = to_matrix(tail(latent, n_sites * n_basis), n_sites, n_basis);

    // (3)
    theta = arrhenius_shift(state, -cooling);

    // (1) and (2)
    log_likelihood = cores_log_likelihood(densification_curves(state, smb), beta,
                                          exp(0.5 * log_tau2), nu, density, design, running, site,
                                          core_start, node, node_start, node_weight, ridge);
  }
}
model {
  matrix[n_sites, 12] D = theta - spatial_mean(gamma, trend, trend_covariate, trend_field);
  matrix[13, 13] scatter
    = vecchia_scatter(D, pair_distance, range_km, sum(nugget), pair_local, neighbour, pair);
  matrix[n_basis + 1, n_basis + 1] beta_scatter
    = vecchia_scatter(beta, pair_distance, beta_range_km, sum(beta_nugget), pair_local, neighbour,
                      pair);

  // (1) to (3), and the Jacobian of the sampler's stretch
  target += log_likelihood + log_stretch;

  // (4), with sigma_tau^2 ~ inverse-gamma
  target += pooled_normal_lpdf(log_tau2 - log_tau2_expected | tau_variance_prior);

  // (5), with V ~ inverse-Wishart
  target += separable_log_density(scatter, n_sites, V_dof, V_scale);
  target += spread_log_density(spread_root(spread, n_processes), scatter, 0, freedom, whitening);

  // (6), with sigma_beta_k^2 ~ inverse-gamma
  target += independent_log_density(beta_scatter, n_sites, beta_variance_prior);
  target += spread_log_density(spread_root(spread, n_processes), beta_scatter, 12, freedom,
                               whitening);

  // The priors. Those of nu and the ranges are uniform within their bounds.
  gamma ~ normal(gamma_mean, gamma_sd);
  trend ~ normal(0, trend_sd);
  nugget ~ beta(nugget_prior[1], nugget_prior[2]);
  beta_nugget ~ beta(nugget_prior[1], nugget_prior[2]);
  eta ~ normal(eta_prior[1], eta_prior[2]);
  target += normal_lupdf(unit_length_log_tau2(campaign_level, eta, weighted, mean_log_dx)
                         | campaign_prior[1], campaign_prior[2]);  // log tau_m^2
}
generated quantities {
  // The variances of (6), (5) and (4), given the rest
  vector[n_basis] sigma_beta = independent_sigma_rng(
    vecchia_scatter(beta, pair_distance, beta_range_km, sum(beta_nugget), pair_local, neighbour,
                    pair),
    n_sites, beta_variance_prior);
  matrix[12, 12] V = separable_V_rng(
    vecchia_scatter(theta - spatial_mean(gamma, trend, trend_covariate, trend_field), pair_distance,
                    range_km, sum(nugget), pair_local, neighbour, pair),
    n_sites, V_dof, V_scale);
  matrix[12, 12] loadings = cholesky_decompose(V);
  real sigma_tau
    = pooled_sd_rng(dot_self(log_tau2 - log_tau2_expected), n_cores, tau_variance_prior);

  // The parameters in the field's units: kg/m3, m and J/mol
  vector[n_sites] surface_density = 1000 * ice_density() * inv_logit(col(theta, 1));
  matrix[n_sites, 4] k = exp(arrhenius_shift(theta, cooling)[ : , 2 : 5]);
  matrix[n_sites, 4] E = exp(theta[ : , 6 : 9]);
  matrix[n_sites, 4] A = exp(theta[ : , 2 : 5] + E * (inv_reference_temperature / gas_constant()));
  matrix[n_sites, 3] critical_density;
  matrix[n_sites, 3] critical_depth
    = densification_curves(arrhenius_shift(theta, cooling), smb)[ : , 6 : 8];
  vector[n_cores] tau = 1000 * exp(0.5 * log_tau2);
  vector[n_cores] tau_expected = 1000 * exp(0.5 * log_tau2_expected);
  vector[n_campaigns] campaign_log_tau2
    = unit_length_log_tau2(campaign_level, eta, weighted, mean_log_dx);
  for (stage in 1 : 3) {
    critical_density[ : , stage] = 1000 * critical_density_from(col(theta, 9 + stage), stage);
  }
}
