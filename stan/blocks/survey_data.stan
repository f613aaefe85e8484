  vector<lower=150>[n_sites] temperature;            // K, at 10 m
  vector<lower=0>[n_sites] smb;                      // m w.e./yr

  // Cores
  int<lower=1> n_cores;
  int<lower=1> n_campaigns;
  array[n_cores] int<lower=1, upper=n_sites> site;
  array[n_cores] int<lower=1, upper=n_campaigns> campaign;
  array[n_cores] int<lower=1> core_size;             // measurements in each
  vector<lower=0>[n_cores] section_length;           // dx, m
  int<lower=0> n_weighted;
  array[n_weighted] int<lower=1, upper=n_campaigns> weighted;  // the campaigns whose dx varies

  // Measurements, core by core and then by depth
  int<lower=sum(core_size), upper=sum(core_size)> n_obs;
  vector<lower=0>[n_obs] depth;                      // m
  vector<lower=0, upper=2>[n_obs] density;           // g/cm3

  // Linear climate trends in the mean of theta; the paper has none
  int<lower=0> n_trends;
  array[n_trends] int<lower=1, upper=12> trend_field;
  matrix[n_sites, n_trends] trend_covariate;
  vector<lower=0>[n_trends] trend_sd;

  // Priors
  real<lower=0> inv_reference_temperature;           // 1/K; at 0, theta holds log A
  vector[8] gamma_mean;
  vector<lower=0>[8] gamma_sd;
  real<lower=11> V_dof;                              // V ~ inverse-Wishart(V_dof, diag(V_scale))
  vector<lower=0>[12] V_scale;
  vector<lower=0>[2] range_bounds;                   // km, uniform
  int<lower=0, upper=1> has_nugget;
  vector<lower=0>[2] nugget_prior;                   // beta
  vector<lower=0>[2] nu_bounds;                      // uniform
  vector[2] campaign_prior;                          // mean and sd of log tau_m^2
  vector[2] eta_prior;                               // mean and sd
  vector<lower=0>[2] tau_variance_prior;             // inverse-gamma

  // The preconditioner; see `precondition`. Every size may be 0.
  int<lower=0> n_blocks;
  array[n_blocks] int<lower=1> block_size;
  array[n_blocks] int<lower=1> block_width;
  vector[sum(block_size)] block_centre;
  array[sum(block_width)] int<lower=1, upper=sum(block_size)> block_index;
  int<lower=0> n_block_weights;
  vector[n_block_weights] block_weights;
