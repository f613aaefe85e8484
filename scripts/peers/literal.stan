// The paper typed straight into Stan, for the benchmark: non-centred Gaussian processes, an
// explicit V, a QR for each core and student_t_lccdf. It takes the package's data and priors.
data {
#include blocks/data.stan
#include blocks/smoother_data.stan
}
transformed data {
  real ice = 0.917;
  vector[3] low = [0.42, 0.68, 0.78]';
  vector[3] high = [0.68, 0.78, 0.88]';
}
parameters {
  vector[8] gamma;
  cov_matrix[12] V;
  matrix[n_sites, 12] theta_unit;
  matrix[n_sites, n_basis] beta_unit;
  vector<lower=0>[n_basis] beta_variance;
  vector<lower=range_bounds[1], upper=range_bounds[2]>[2] range_km;
  vector<lower=0, upper=1>[2] nugget;
  real<lower=nu_bounds[1], upper=nu_bounds[2]> nu;
  vector[n_cores] log_tau2;
  vector[n_campaigns] campaign_log_tau2;
  vector[n_weighted] eta;
  real<lower=0> tau_variance;
}
transformed parameters {
  matrix[n_sites, 12] theta
    = rep_matrix(gamma[{1, 2, 3, 3, 3, 4, 5, 5, 5, 6, 7, 8}]', n_sites)
      + cholesky_decompose(add_diag((1 - nugget[1]) * exp(-distance / range_km[1]), nugget[1]))
        * theta_unit * cholesky_decompose(V)';
}
model {
  matrix[n_sites, n_basis] beta
    = cholesky_decompose(add_diag((1 - nugget[2]) * exp(-distance / range_km[2]), nugget[2]))
      * diag_post_multiply(beta_unit, sqrt(beta_variance));
  vector[n_campaigns] exponent = rep_vector(0, n_campaigns);
  int first = 1;
  for (core in 1 : n_cores) {
    int s = site[core];
    int n = core_size[core];
    vector[n] x = segment(depth, first, n);
    vector[4] k = exp(theta[s, 2 : 5] - exp(theta[s, 6 : 9]) / 8.314
                                        * (1 / temperature[s] - inv_reference_temperature))';
    vector[4] factor = ice ./ [1, sqrt(smb[s]), sqrt(smb[s]), sqrt(smb[s])]';
    vector[3] level = logit((low + (high - low) .* inv_logit(theta[s, 10 : 12]')) / ice);
    vector[5] kappa = [0, 0, 0, 0, 1e6]';
    matrix[n, 4] Z;
    array[4] int reached;
    int n_reached = 0;
    vector[n] smoother = block(basis, first, 1, n, n_basis) * beta[s]';
    vector[n] mu;
    real tau = exp(0.5 * log_tau2[core]);
    for (j in 1 : 3) {
      real start = j == 1 ? theta[s, 1] : fmax(theta[s, 1], level[j - 1]);
      kappa[j + 1] = kappa[j] + fmax(level[j] - start, 0) / (factor[j] * k[j]);
    }
    for (j in 1 : 4) {
      for (i in 1 : n) {
        Z[i, j] = x[i] > kappa[j] ? factor[j] * (fmin(x[i], kappa[j + 1]) - kappa[j]) : 0;
      }
      if (Z[n, j] > 0) {
        n_reached += 1;
        reached[n_reached] = j;
      }
    }
    {
      matrix[n, n_reached] Q = qr_thin_Q(Z[ : , reached[1 : n_reached]]);
      mu = ice * inv_logit(theta[s, 1] + Z * k + smoother - Q * (Q' * smoother));
    }
    target += student_t_lpdf(segment(density, first, n) | nu, mu, tau)
              - student_t_lccdf(0 | nu, mu, tau);
    first += n;
  }
  exponent[weighted] = eta;
  log_tau2 ~ normal(campaign_log_tau2[campaign] + exponent[campaign] .* log(section_length),
                    sqrt(tau_variance));
  campaign_log_tau2 ~ normal(campaign_prior[1], campaign_prior[2]);
  eta ~ normal(eta_prior[1], eta_prior[2]);
  tau_variance ~ inv_gamma(tau_variance_prior[1], tau_variance_prior[2]);
  gamma ~ normal(gamma_mean, gamma_sd);
  V ~ inv_wishart(V_dof, diag_matrix(V_scale));
  to_vector(theta_unit) ~ std_normal();
  to_vector(beta_unit) ~ std_normal();
  beta_variance ~ inv_gamma(beta_variance_prior[1], beta_variance_prior[2]);
  nugget ~ beta(nugget_prior[1], nugget_prior[2]);
}
