  gamma ~ normal(gamma_mean, gamma_sd);
  trend ~ normal(0, trend_sd);
  nugget ~ beta(nugget_prior[1], nugget_prior[2]);
