  target += normal_lupdf(unit_length_log_tau2(campaign_level, eta, weighted, mean_log_dx)
                         | campaign_prior[1], campaign_prior[2]);
  eta ~ normal(eta_prior[1], eta_prior[2]);
