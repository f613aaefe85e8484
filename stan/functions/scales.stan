/**
 * log(tau_m^2 dx^eta_m) for each core of campaign m.
 *
 * @param level     each campaign's value at its own mean log dx, which the data see directly
 * @param eta       the exponents of the campaigns in `weighted`; the others have none
 * @param log_dx    each core's log dx less its campaign's mean
 */
vector expected_log_tau2(vector level, vector eta, array[] int weighted, array[] int campaign,
                         data vector log_dx) {
  vector[rows(level)] exponent = rep_vector(0, rows(level));
  for (i in 1 : size(weighted)) {
    exponent[weighted[i]] = eta[i];
  }
  return level[campaign] + exponent[campaign] .* log_dx;
}

/** log tau_m^2: each campaign's value at dx = 1 m. A shear of `level`, with Jacobian 1. */
vector unit_length_log_tau2(vector level, vector eta, array[] int weighted,
                            data vector mean_log_dx) {
  vector[rows(level)] result = level;
  for (i in 1 : size(weighted)) {
    result[weighted[i]] -= eta[i] * mean_log_dx[weighted[i]];
  }
  return result;
}
