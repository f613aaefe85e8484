// Four-stage densification. A matrix of site parameters has a row per site and 12 columns:
//   1      alpha, the logit of surface density over ice density
//   2-5    in `state`, log k at the site's temperature;
//          in `theta`, log k at the reference temperature (log A when that is infinite)
//   6-9    log E
//   10-12  the logits of the critical densities within their bounds

/** Density of ice, g/cm3. */
real ice_density() {
  return 0.917;
}

/** The gas constant, J/(K mol). */
real gas_constant() {
  return 8.314;
}

/**
 * Move columns 2-5 along the Arrhenius law k = A exp(-E / RT). A shear, so its Jacobian is 1.
 *
 * @param cooling  per site, 1/T of the result less 1/T of the argument, in 1/K
 */
matrix arrhenius_shift(matrix parameters_at_site, data vector cooling) {
  int n = rows(parameters_at_site);
  return append_col(
    append_col(
      col(parameters_at_site, 1),
      block(parameters_at_site, 1, 2, n, 4)
        - diag_pre_multiply(cooling / gas_constant(), exp(block(parameters_at_site, 1, 6, n, 4)))),
    block(parameters_at_site, 1, 6, n, 7));
}

/** The critical density, g/cm3, that ends `stage` (1 to 3), from its logit. */
vector critical_density_from(vector logit_value, int stage) {
  real low = stage == 1 ? 0.42 : (stage == 2 ? 0.68 : 0.78);
  real width = stage == 1 ? 0.26 : 0.1;
  return low + width * inv_logit(logit_value);
}

/**
 * Each site's piecewise linear curve on the logit scale: 8 columns, which hold alpha, the four
 * slopes (1/m) and the three critical depths (m). Where the surface is denser than a critical
 * density, that stage has zero thickness.
 */
matrix densification_curves(matrix state, data vector smb) {
  int n = rows(state);
  matrix[n, 8] curves;
  vector[n] level = col(state, 1);
  curves[ : , 1] = level;
  curves[ : , 2] = ice_density() * exp(col(state, 2));
  for (stage in 2 : 4) {
    curves[ : , 1 + stage] = (ice_density() * inv_sqrt(smb)) .* exp(col(state, 1 + stage));
  }
  for (stage in 1 : 3) {
    vector[n] rho = critical_density_from(col(state, 9 + stage), stage);
    vector[n] next_level = fmax(level, log(rho ./ (ice_density() - rho)));
    vector[n] thickness = (next_level - level) ./ col(curves, 1 + stage);
    curves[ : , 5 + stage] = stage == 1 ? thickness : col(curves, 4 + stage) + thickness;
    level = next_level;
  }
  return curves;
}

/** M gamma: stages 2, 3 and 4 share their hierarchical means. */
row_vector hierarchical_mean(vector gamma) {
  return gamma[{1, 2, 3, 3, 3, 4, 5, 5, 5, 6, 7, 8}]';
}

/** The mean of theta at each site: M gamma, plus a linear climate trend in the named fields. */
matrix spatial_mean(vector gamma, vector trend, data matrix trend_covariate,
                    array[] int trend_field) {
  matrix[rows(trend_covariate), 12] result
    = rep_matrix(hierarchical_mean(gamma), rows(trend_covariate));
  for (t in 1 : rows(trend)) {
    result[ : , trend_field[t]] = col(result, trend_field[t]) + trend[t] * col(trend_covariate, t);
  }
  return result;
}
