  // In the field's units: kg/m3, m and J/mol.
  vector[n_sites] surface_density = 1000 * ice_density() * inv_logit(col(theta, 1));
  matrix[n_sites, 4] k = exp(arrhenius_shift(theta, cooling)[ : , 2 : 5]);
  matrix[n_sites, 4] E = exp(theta[ : , 6 : 9]);
  matrix[n_sites, 4] A = exp(theta[ : , 2 : 5] + E * (inv_reference_temperature / gas_constant()));
  matrix[n_sites, 3] critical_density;
  matrix[n_sites, 3] critical_depth
    = densification_curves(arrhenius_shift(theta, cooling), smb)[ : , 6 : 8];
  vector[n_cores] tau = 1000 * exp(0.5 * log_tau2);
  vector[n_cores] tau_expected = 1000 * exp(0.5 * log_tau2_expected);
  vector[n_campaigns] campaign_log_tau2
    = unit_length_log_tau2(campaign_level, eta, weighted, mean_log_dx);
  for (stage in 1 : 3) {
    critical_density[ : , stage] = 1000 * critical_density_from(col(theta, 9 + stage), stage);
  }
