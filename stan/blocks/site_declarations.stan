  vector[8] gamma;
  vector[n_trends] trend;
  matrix[n_sites, 12] theta;
  vector[n_cores] log_tau2_expected
    = expected_log_tau2(campaign_level, eta, weighted, campaign, log_dx);
  real log_likelihood;
