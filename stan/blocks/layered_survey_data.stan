  vector<lower=150>[n_sites] temperature;            // K, at 10 m
  vector<lower=0>[n_sites] smb;                      // m w.e./yr

  // Cores
  int<lower=1> n_cores;
  int<lower=1> n_campaigns;
  array[n_cores] int<lower=1, upper=n_sites> site;
  array[n_cores] int<lower=1, upper=n_campaigns> campaign;
  array[n_cores] int<lower=1> core_size;             // measurements in each
  vector<lower=0>[n_cores] section_length;           // dx, m

  // Measurements, core by core and then by depth
  int<lower=sum(core_size), upper=sum(core_size)> n_obs;
  vector<lower=0>[n_obs] depth;                      // m
  vector<lower=0, upper=2>[n_obs] density;           // g/cm3

  // The mean of theta is M gamma + trend_covariate diag(trend) trend_loading + theta_offset
  int<lower=0> n_trends;
  matrix[n_sites, n_trends] trend_covariate;
  matrix[n_trends, 12] trend_loading;
  matrix[n_sites, 12] theta_offset;

  // Fixed shapes
  int<lower=1> n_depth_nodes;
  vector<lower=0>[n_depth_nodes] node_depth;         // m, from 0: where c and d have their values
  real<lower=0> bend_m;                              // half the width of a rounded bend
  real<lower=0> scatter_floor;                       // kg/m3
  real<lower=0> layering_dof;                        // of the t that a core's layering follows
  real<lower=0> local_km;                            // the shorter range in R

  // Priors
  real<lower=0> inv_reference_temperature;           // 1/K; at 0, theta holds log A
  vector[8 + n_trends + n_depth_nodes] shared_mean;  // of gamma, the trends and c together
  cholesky_factor_cov[8 + n_trends + n_depth_nodes] shared_cholesky;
  real<lower=11> V_dof;                              // V ~ inverse-Wishart(V_dof, diag(V_scale))
  vector<lower=0>[12] V_scale;
  vector[2] campaign_prior;                          // mean and sd of log tau_m^2
  vector[2] eta_prior;                               // mean and sd
  vector<lower=0>[2] tau_variance_prior;             // inverse-gamma

  // Priors that are the mean and sd of a log
  vector[2] range_prior;                             // km
  vector[2] nu_prior;                                // of nu - 2
  vector[2] surface_scatter_prior;
  vector[2] fade_prior;                              // m
  vector[2] layering_deep_prior;                     // kg/m3
  vector[2] layering_top_prior;                      // kg/m3
  vector[2] bias_sd_prior;                           // a fraction

  // Priors that are the mean and sd of a logit
  vector[2] nugget_prior;
  vector[2] layering_correlation_prior;

  // The preconditioner; see `precondition`. Every size may be 0.
  int<lower=0> n_blocks;
  array[n_blocks] int<lower=1> block_size;
  array[n_blocks] int<lower=1> block_width;
  vector[sum(block_size)] block_centre;
  array[sum(block_width)] int<lower=1, upper=sum(block_size)> block_index;
  int<lower=0> n_block_weights;
  vector[n_block_weights] block_weights;
