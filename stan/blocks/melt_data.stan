
  // What melt adds. The measurements are averaged sections, and `section_length` and `eta_prior`
  // go unused.
  vector[n_cores] year;                              // in which each core was drilled
  vector<lower=0>[n_obs] section_m;                  // the length of each section
  vector<lower=0, upper=1>[n_sites] antarctic;       // 1 in Antarctica, and 0 elsewhere
  vector[n_sites] melt_offset;                       // the mean of m's Gaussian process
  vector<lower=350, upper=917>[n_depth_nodes] node_density;  // kg/m3: where c has its values
  vector[4] melt_trend_mean;                         // of m_0, m_T, m_b and m_t together
  cholesky_factor_cov[4] melt_trend_cholesky;

  // Its priors that are the mean and sd of a log
  vector[2] melt_sd_prior;
  vector[2] melt_range_prior;                        // km
  vector[2] ice_layering_prior;
  vector[2] ice_scatter_prior;
  vector[2] antarctic_spread_prior;
