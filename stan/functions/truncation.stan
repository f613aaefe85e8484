// The normaliser of errors truncated below at zero density: log P(error > -z), z = mu / tau.

/** From this z upwards the series below holds the t tail to within 1e-7. */
real large_z() {
  return 5;
}

/** The t tail, f(z) z / nu 2F1((nu + 1) / 2, 1; nu / 2 + 1; x), x = nu / (nu + z^2). */
vector t_tail_series(vector z, real nu) {
  real a = (nu + 1) / 2;
  vector[rows(z)] x = nu ./ (nu + square(z));
  vector[rows(z)] series = rep_vector(1, rows(z));
  for (term in 1 : 7) {
    series = 1 + ((a + 7 - term) / (a + 7.5 - term)) * (x .* series);
  }
  return exp(lgamma(a) - lgamma(nu / 2) - 1.5 * log(nu) - 0.5 * log(pi()) + a * log(x))
         .* z .* series;
}

/**
 * The sum of log P(measurement > 0) over one core; normal errors where nu is infinite.
 * The terms are tiny and smooth in depth, so they are interpolated between a few nodes. A core
 * with a small z at any node is summed in full.
 *
 * @param node    rows of mu, and `weight` their weights, from `truncation_weights`
 */
real log_positive_mass(vector mu, real tau, real nu, array[] int node, data vector weight) {
  vector[size(node)] z = mu[node] / tau;
  if (min(z) < large_z()) {
    // The gradient of normal_lcdf is only approximate.
    return is_inf(nu) ? sum(log1m(0.5 * erfc(mu / (tau * sqrt2()))))
                      : student_t_lccdf(0 | nu, mu, tau);
  }
  return dot_product(weight, log1m(is_inf(nu) ? 0.5 * erfc(z / sqrt2()) : t_tail_series(z, nu)));
}
