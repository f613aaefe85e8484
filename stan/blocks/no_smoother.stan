  // No smoother
  int n_basis = 0;
  matrix[n_obs, 0] basis;
  matrix[n_sites, 0] beta;
  real ridge = 0;
