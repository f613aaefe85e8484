// svsd.stan with twelve independent fields. Each has a range of its own, and a variance with the
// prior that its element of V has in svsd.stan.
functions {
#include functions/all.stan
}
data {
#include blocks/data.stan
}
transformed data {
#include blocks/no_smoother.stan
#include blocks/prepare.stan
#include blocks/latent_layout.stan
  array[12] vector[2] variance_prior;
  for (j in 1 : 12) {
    variance_prior[j] = 0.5 * [V_dof - 11, V_scale[j]]';
  }
}
parameters {
  vector[n_latent] z;  // gamma, the trends and each site's state, preconditioned
  vector<lower=range_bounds[1], upper=range_bounds[2]>[12] range_km;
  vector<lower=0, upper=1>[has_nugget] nugget;
  real<lower=nu_bounds[1], upper=nu_bounds[2]> nu;
  vector<offset=campaign_prior[1]>[n_cores] log_tau2;
#include blocks/campaign_parameters.stan
}
transformed parameters {
#include blocks/site_declarations.stan
  real log_stretch;
  {
#include blocks/unpack_sites.stan
#include blocks/stretch_energies.stan
#include blocks/log_likelihood.stan
  }
}
model {
  target += log_likelihood + log_stretch;
  matrix[n_sites, 12] D = theta - spatial_mean(gamma, trend, trend_covariate, trend_field);
  for (j in 1 : 12) {
    target += independent_gp_lpdf(D[ : , j : j] | distance, range_km[j], sum(nugget),
                                  variance_prior[j]);
  }
  target += pooled_normal_lpdf(log_tau2 - log_tau2_expected | tau_variance_prior);
#include blocks/spatial_priors.stan
#include blocks/campaign_priors.stan
}
generated quantities {
  matrix[12, 12] loadings = rep_matrix(0, 12, 12);
#include blocks/scale_quantities.stan
#include blocks/quantities.stan
  {
    matrix[n_sites, 12] D = theta - spatial_mean(gamma, trend, trend_covariate, trend_field);
    for (j in 1 : 12) {
      loadings[j, j] = independent_sd_rng(D[ : , j : j], distance, range_km[j], sum(nugget),
                                          variance_prior[j])[1];
    }
  }
}
