// svsd.stan with theta = M gamma + Lambda w, where w holds n_factors independent unit Gaussian
// processes, each with a range of its own. Twelve factors are full coregionalization.
//
// The sampler moves the n_factors fields that the data see best, which are `free`. The other
// fields are `tied` to them by a regression with no error.
functions {
#include functions/all.stan
#include functions/coregional.stan
}
data {
#include blocks/data.stan
  int<lower=1, upper=12> n_factors;
}
transformed data {
#include blocks/no_smoother.stan
#include blocks/prepare.stan
  int n_tied = 12 - n_factors;
  array[12] int by_information = {1, 2, 3, 10, 4, 11, 5, 12, 6, 7, 8, 9};
  array[12] int paper_order = sort_indices_asc(by_information);
  array[n_factors] int free = head(by_information, n_factors);
  // A tied field then has about the prior variance that it has in svsd.stan.
  matrix[n_factors, n_tied] tie_sd;
  int n_global = 8 + n_trends + n_factors * n_tied;
  int n_latent = n_global + n_sites * n_factors;
  vector[n_latent] centre;
  for (j in 1 : n_tied) {
    tie_sd[ : , j] = sqrt(V_scale[by_information[n_factors + j]] ./ (n_factors * V_scale[free]));
  }
  if (n_blocks > 0) {
    centre = block_centre;
  } else {
    centre = append_row(append_row(gamma_mean, rep_vector(0, n_global - 8)),
                        to_vector(rep_matrix(hierarchical_mean(gamma_mean)[free], n_sites)));
  }
}
parameters {
  vector[n_latent] z;  // gamma, the trends, the ties and the free fields, preconditioned
  vector<lower=range_bounds[1], upper=range_bounds[2]>[n_factors] range_km;
  vector<lower=0, upper=1>[has_nugget] nugget;
  real<lower=nu_bounds[1], upper=nu_bounds[2]> nu;
  vector<offset=campaign_prior[1]>[n_cores] log_tau2;
#include blocks/campaign_parameters.stan
}
transformed parameters {
#include blocks/site_declarations.stan
  matrix[n_factors, n_tied] tie;
  {
    vector[n_latent] latent
      = precondition(z, centre, block_size, block_width, block_index, block_weights);
    matrix[n_sites, n_factors] D;
    matrix[n_sites, 12] state;
    gamma = head(latent, 8);
    trend = tail(head(latent, 8 + n_trends), n_trends);
    tie = to_matrix(tail(head(latent, n_global), n_factors * n_tied), n_factors, n_tied);
    theta = spatial_mean(gamma, trend, trend_covariate, trend_field);
    D = to_matrix(tail(latent, n_sites * n_factors), n_sites, n_factors) - theta[ : , free];
    theta += (n_tied > 0 ? append_col(D, D * tie) : D)[ : , paper_order];
    state = arrhenius_shift(theta, cooling);
#include blocks/log_likelihood.stan
  }
}
model {
  target += log_likelihood;
  target += coregional_gp_lpdf(
    (theta - spatial_mean(gamma, trend, trend_covariate, trend_field))[ : , free]
    | distance, range_km, sum(nugget), V_dof - n_tied, V_scale[free]);
  to_vector(tie) ~ normal(0, to_vector(tie_sd));
  target += pooled_normal_lpdf(log_tau2 - log_tau2_expected | tau_variance_prior);
#include blocks/spatial_priors.stan
#include blocks/campaign_priors.stan
}
generated quantities {
  matrix[12, n_factors] loadings;
#include blocks/scale_quantities.stan
#include blocks/quantities.stan
  {
    matrix[n_factors, n_factors] L = coregional_loadings_rng(
      (theta - spatial_mean(gamma, trend, trend_covariate, trend_field))[ : , free],
      distance, range_km, sum(nugget), V_dof - n_tied, V_scale[free]);
    loadings = (n_tied > 0 ? append_row(L, tie' * L) : L)[paper_order];
  }
}
