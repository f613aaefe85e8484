// Herron and Langway's two stages, with one set of parameters for all sites: the published ones
// with 350 kg/m3 at the surface, or a set calibrated to the cores. The errors are those of
// svsd.stan, so each core's scale takes up its misfit.
functions {
#include functions/all.stan
}
data {
#include blocks/data.stan
  int<lower=0, upper=1> calibrated;
}
transformed data {
#include blocks/no_smoother.stan
#include blocks/prepare.stan
  int n_latent = 8 * calibrated;
  vector[2] published_E = [10160, 21400]';
  // A logit of 0 is a first critical density of 0.55 g/cm3.
  vector[8] published = rep_vector(0, 8);
  vector[n_latent] centre = head(gamma_mean, n_latent);
  if (n_blocks > 0) {
    centre = block_centre;
  }
  published[1] = logit(0.35 / ice_density());
  published[2 : 3] = log([11, 575]') - published_E * (inv_reference_temperature / gas_constant());
  published[4 : 5] = log(published_E);
}
parameters {
  vector[n_latent] z;  // gamma, if calibrated, preconditioned
  real<lower=nu_bounds[1], upper=nu_bounds[2]> nu;
  vector<offset=campaign_prior[1]>[n_cores] log_tau2;
#include blocks/campaign_parameters.stan
}
transformed parameters {
#include blocks/site_declarations.stan
  {
    matrix[n_sites, 12] state;
    if (calibrated) {
      gamma = precondition(z, centre, block_size, block_width, block_index, block_weights);
    } else {
      gamma = published;
    }
    trend = rep_vector(0, n_trends);
    theta = rep_matrix(hierarchical_mean(gamma), n_sites);
    state = arrhenius_shift(theta, cooling);
#include blocks/log_likelihood.stan
  }
}
model {
  target += log_likelihood;
  target += pooled_normal_lpdf(log_tau2 - log_tau2_expected | tau_variance_prior);
  gamma ~ normal(gamma_mean, gamma_sd);
#include blocks/campaign_priors.stan
}
generated quantities {
#include blocks/scale_quantities.stan
#include blocks/quantities.stan
}
