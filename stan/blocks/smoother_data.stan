  // The smoother
  int<lower=1> n_basis;
  matrix[n_obs, n_basis] basis;                      // h(x) at each measurement
  real<lower=0> ridge;                               // m2
  vector<lower=0>[2] beta_variance_prior;            // inverse-gamma
