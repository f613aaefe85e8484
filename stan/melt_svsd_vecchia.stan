// snowstan model: melt_svsd
// The layered model for firn that holds refrozen meltwater. For core i of campaign j, drilled in
// year Y at site s, and a section of length dx at depth x:
//
//   (1) y ~ t_nu(mu_s(x, Y) (1 + g_j) + d_i(x), sigma_i(x)^2), truncated below at 0
//   (2) mu_s(x, Y) = rho_f + F (rho_ice - rho_f), after Reeh, Fisher, Koerner and Clausen (2005)
//       logit(rho_f / rho_ice) = alpha(s) + four stages with rounded bends + c
//       F = inv_logit(m(s) + m_t h(x, Y)) (1 - exp(-x))
//   (3) sigma_i(x)^2 = floor^2 + (tau_i^2 (1 + a exp(-x / l))^2 + (s_ice q)^2) / sqrt(dx)
//       q = sqrt(Fbar (1 - Fbar)) (rho_ice - rho_HL(x)) (1 - exp(-x))
//   (4) k = A exp(-E / RT), in each stage
//   (5) log tau_i^2 ~ normal(log tau_j^2, sigma_tau^2)
//   (6) theta ~ normal(M gamma + trends in climate, R (x) V)
//   (7) d_i / s ~ multivariate t, AR(1) along the nodes by r,
//       s^2 = s_deep^2 + (s_top exp(-x / l))^2 + (s_own q)^2
//   (8) g_j ~ normal(0, s_g^2)
//   (9) m(s) = logit(Fbar) + a Gaussian process, with its own sd and range
//       logit(Fbar) = m_0 + m_T (T + 18 C) / 10 + m_b log(SMB / 0.3)
//
// F is the share of the firn that is refrozen ice, and h tells how recently that froze: see
// functions/melt.stan. rho_HL is Herron and Langway's published curve at the site. c is linear
// between the depths at which rho_HL reaches `node_density`, and d between the depth nodes.
// In Antarctica the sds of (6) and (9) are multiplied by `antarctic_spread`.
// theta holds alpha, A, E and the critical densities: see functions/densification.stan.
// V and sigma_tau are integrated out, then drawn in generated quantities.
//
// This is melt_svsd.stan for many sites. R is in Vecchia's approximation, and the sampler
// has a further reparameterisation, `spread`. For another correlation, give its value at each pair
// to `neighbour_scatter`. scripts/make_vecchia.py writes this file from melt_svsd.stan.
functions {
#include functions/all.stan
#include functions/sampling.stan
#include functions/scatter.stan
#include functions/layered.stan
#include functions/layered_engine.stan
#include functions/melt.stan
#include functions/melt_engine.stan
#include functions/vecchia.stan
#include functions/noncentring.stan
#include functions/vecchia_engine.stan
}
data {
#include blocks/neighbour_data.stan
#include blocks/layered_survey_data.stan
#include blocks/melt_data.stan
#include blocks/noncentring_data.stan
}
transformed data {
#include blocks/no_smoother.stan
#include blocks/prepare.stan
#include blocks/melt_prepare.stan
  vector[n_pairs] pair_local = exp(-pair_distance / local_km);
  int frees_E = n_processes > 0 && n_trends > 0 && inv_reference_temperature > 0;
}
parameters {
  vector[n_latent] z;  // gamma, the trends, c, g, each site's state, m and d, preconditioned
  real<lower=0> range_km;                       // of R
  real<lower=0, upper=1> nugget;                // w in R
  real<lower=2> nu;
  real<lower=0> surface_scatter;                // a
  real<lower=0> fade_m;                         // l
  real<lower=0> layering_deep;                  // s_deep, kg/m3
  real<lower=0> layering_top;                   // s_top, kg/m3
  real<lower=0, upper=1> layering_correlation;  // r
  real<lower=0> bias_sd;                        // s_g
  real<lower=0> melt_sd;                        // of m's process
  real<lower=0> melt_range_km;
  real<lower=0> ice_layering;                   // s_own
  real<lower=0> ice_scatter;                    // s_ice
  real<lower=0> antarctic_spread;
  vector<offset=campaign_prior[1]>[n_cores] log_tau2;  // tau in g/cm3
  vector<offset=campaign_prior[1]>[n_campaigns] campaign_level;  // log tau_j^2
  vector[n_processes > 0 ? 78 + choose(2, 2) : 0] spread;
}
transformed parameters {
  vector[8] gamma;
  vector[n_trends] trend;
  vector[n_depth_nodes] departure;    // c
  vector[4] melt_trend;               // m_0, m_T, m_b and m_t
  vector[n_campaigns] campaign_bias;  // g
  matrix[n_sites, 12] theta;
  vector[n_sites] melt_anomaly;       // m's process
  vector[n_sites] melt;               // m
  vector[n_layering] layering;        // d, kg/m3: core by core, at the nodes that each reaches
  // The mean in (5)
  vector[n_cores] log_tau2_expected = campaign_level[campaign];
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
    departure = segment(latent, 9 + n_trends, n_depth_nodes);
    melt_trend = segment(latent, n_shared + 1, 4);
    campaign_bias = segment(latent, n_shared + 5, n_campaigns);
    melt_anomaly = segment(latent, n_global + 12 * n_sites + 1, n_sites);
    layering = 1000 * tail(latent, n_layering);

    // (4)
    theta = arrhenius_shift(state, -cooling);

    // (9)
    melt = melt_design * head(melt_trend, 3) + melt_anomaly;

    // (1) to (3), in g/cm3
    log_likelihood = melt_log_likelihood(
      densification_curves(state, smb), departure, melt, melt_trend[4],
      ice_scatter * ice_variation(melt_design * head(melt_trend, 3)), campaign_bias[campaign],
      tail(latent, n_layering), exp(0.5 * log_tau2), surface_scatter, fade_m, nu,
      sections, between, site, core_start, bend_m, scatter_floor / 1000);
  }
}
model {
  vector[n_sites] shrink = exp(-log(antarctic_spread) * antarctic);
  matrix[n_sites, 12] D = diag_pre_multiply(
    shrink, theta - theta_offset - trend_surface(gamma, trend, site_design, trend_loading));
  matrix[13, 13] scatter
    = vecchia_scatter(D, pair_distance, range_km, nugget, pair_local, neighbour, pair);
  matrix[n_sites, 1] melt_D = to_matrix(shrink .* (melt_anomaly - melt_offset));
  matrix[2, 2] melt_D_scatter
    = vecchia_scatter(melt_D, pair_distance, melt_range_km, nugget, pair_local, neighbour, pair);
  vector[n_depth_nodes] dry_variance
    = square(layering_deep) + square(layering_top * exp(-node_depth / fade_m));
  vector[n_sites] ice_sd = ice_layering * ice_variation(melt_design * head(melt_trend, 3));
  vector[n_layering] layering_sd
    = sqrt(dry_variance[layering_node] + square(ice_sd[layering_site] .* layering_room));

  // (1) to (4), and the Jacobian of the sampler's stretch
  target += log_likelihood + log_stretch;

  // (5), with sigma_tau^2 ~ inverse-gamma
  target += pooled_normal_lpdf(log_tau2 - log_tau2_expected | tau_variance_prior);

  // (6), with V ~ inverse-Wishart
  target += separable_log_density(scatter, n_sites, V_dof, V_scale);
  target += spread_log_density(spread_root(spread, n_processes), scatter, 0, freedom, whitening);

  // (7)
  layering ~ markov_layering(layering_sd, layering_correlation, layering_dof,
                             layering_position, layering_start, layering_above, layering_below);

  // (8)
  campaign_bias ~ normal(0, bias_sd);

  // (9), and the Jacobian of `shrink` for all 13 fields
  target += field_log_density(melt_D_scatter, n_sites, melt_sd);
  target += spread_log_density(spread_root(spread, n_processes), melt_D_scatter, 12, freedom,
                               whitening);
  target += -13 * sum(antarctic) * log(antarctic_spread);

  // The priors
  target += multi_normal_cholesky_lupdf(append_row(append_row(gamma, trend), departure)
                                        | shared_mean, shared_cholesky);
  range_km ~ lognormal(range_prior[1], range_prior[2]);
  nugget ~ logit_normal(nugget_prior);
  target += lognormal_lupdf(nu - 2 | nu_prior[1], nu_prior[2]);
  surface_scatter ~ lognormal(surface_scatter_prior[1], surface_scatter_prior[2]);
  fade_m ~ lognormal(fade_prior[1], fade_prior[2]);
  layering_deep ~ lognormal(layering_deep_prior[1], layering_deep_prior[2]);
  layering_top ~ lognormal(layering_top_prior[1], layering_top_prior[2]);
  layering_correlation ~ logit_normal(layering_correlation_prior);
  bias_sd ~ lognormal(bias_sd_prior[1], bias_sd_prior[2]);
  campaign_level ~ normal(campaign_prior[1], campaign_prior[2]);
  target += multi_normal_cholesky_lupdf(melt_trend | melt_trend_mean, melt_trend_cholesky);
  melt_sd ~ lognormal(melt_sd_prior[1], melt_sd_prior[2]);
  melt_range_km ~ lognormal(melt_range_prior[1], melt_range_prior[2]);
  ice_layering ~ lognormal(ice_layering_prior[1], ice_layering_prior[2]);
  ice_scatter ~ lognormal(ice_scatter_prior[1], ice_scatter_prior[2]);
  antarctic_spread ~ lognormal(antarctic_spread_prior[1], antarctic_spread_prior[2]);
}
generated quantities {
  // The variances of (6) and (5), given the rest
  matrix[12, 12] V = separable_V_rng(
    vecchia_scatter(diag_pre_multiply(exp(-log(antarctic_spread) * antarctic),
                    theta - theta_offset - trend_surface(gamma, trend, site_design, trend_loading)),
                    pair_distance, range_km, nugget, pair_local, neighbour, pair),
    n_sites, V_dof, V_scale);
  matrix[12, 12] loadings = cholesky_decompose(V);
  real sigma_tau
    = pooled_sd_rng(dot_self(log_tau2 - log_tau2_expected), n_cores, tau_variance_prior);

  // The parameters in the field's units: kg/m3, m and J/mol
  vector[n_sites] surface_density;
  matrix[n_sites, 4] k = exp(arrhenius_shift(theta, cooling)[ : , 2 : 5]);
  matrix[n_sites, 4] E = exp(theta[ : , 6 : 9]);
  matrix[n_sites, 4] A = exp(theta[ : , 2 : 5] + E * (inv_reference_temperature / gas_constant()));
  matrix[n_sites, 3] critical_density;
  matrix[n_sites, 3] critical_depth
    = densification_curves(arrhenius_shift(theta, cooling), smb)[ : , 6 : 8];
  vector[n_cores] tau = 1000 * exp(0.5 * log_tau2);
  vector[n_cores] tau_expected = 1000 * exp(0.5 * log_tau2_expected);
  vector[n_campaigns] campaign_log_tau2 = campaign_level;
  for (stage in 1 : 3) {
    critical_density[ : , stage] = 1000 * critical_density_from(col(theta, 9 + stage), stage);
  }
  {
    // (2) at the surface, which has no ice
    matrix[n_sites, 8] curves = densification_curves(arrhenius_shift(theta, cooling), smb);
    for (s in 1 : n_sites) {
      surface_density[s]
        = 1000 * ice_density() * inv_logit(rounded_logit(curves[s], [0]', bend_m)[1] + departure[1]);
    }
  }
}
