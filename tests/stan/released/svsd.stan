// The spatially varying snow density model of White, Keeler, Sheanshang and Rupper:
//
//   y ~ t_nu(mu, tau^2), truncated below at 0
//   logit(mu / rho_ice) = alpha + z(x)' k
//   log tau^2 ~ normal(log(tau_m^2 dx^eta_m), sigma_tau^2)
//   theta ~ normal(M gamma, R (x) V)
//
// V and sigma_tau are integrated out, then drawn in generated quantities.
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
}
parameters {
  vector[n_latent] z;  // gamma, the trends and each site's state, preconditioned
  real<lower=range_bounds[1], upper=range_bounds[2]> range_km;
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
  target += separable_gp_lpdf(theta - spatial_mean(gamma, trend, trend_covariate, trend_field)
                              | distance, range_km, sum(nugget), V_dof, V_scale);
  target += pooled_normal_lpdf(log_tau2 - log_tau2_expected | tau_variance_prior);
#include blocks/spatial_priors.stan
#include blocks/campaign_priors.stan
}
generated quantities {
#include blocks/separable_quantities.stan
#include blocks/scale_quantities.stan
#include blocks/quantities.stan
}
