// Firn temperature at 10 m from air temperature: a regression whose intercept varies in space.
//
//   T(s) = mean_air + firn_offset + w(s) + slope * (T_air(s) - mean_air) + noise
//
// w is a Gaussian process with covariance spatial_sd^2 * exp(-distance / range_km), and
// firn_offset ~ normal(0, offset_prior_sd), slope ~ normal(1, slope_prior_sd). All three are
// normal, so they are integrated out, and the line is drawn afterwards given the covariance.
// Temperatures are in degrees Celsius.
data {
  int<lower=1> N;
  array[N] vector[3] position_km;  // from the Earth's centre, so distances are chords
  vector[N] air_temperature;
  vector[N] firn_temperature;

  real<lower=0> offset_prior_sd;
  real<lower=0> slope_prior_sd;
  real<lower=0> sd_prior_scale;
  real<lower=0> range_prior_median_km;
}
transformed data {
  // The line's prior mean is firn equal to air, and its prior covariance is design * design'.
  vector[N] excess = firn_temperature - air_temperature;
  matrix[N, 2] design = append_col(rep_vector(offset_prior_sd, N),
                                   slope_prior_sd * (air_temperature - mean(air_temperature)));
  matrix[N, N] line_covariance = tcrossprod(design);
}
parameters {
  real<lower=0> range_km;
  // The data fix spatial_sd^2 / range_km far better than either, so that ratio is sampled.
  real<lower=0> roughness;
  // Noise near zero is often plausible, and a logarithm would make a long tail of it.
  real signed_noise;
}
transformed parameters {
  real spatial_sd = roughness * sqrt(range_km / range_prior_median_km);
  // The floor keeps repeated readings at one place from making the covariance singular.
  real noise_sd = hypot(signed_noise, 0.01);
}
model {
  matrix[N, N] root = cholesky_decompose(add_diag(
    line_covariance + gp_exponential_cov(position_km, spatial_sd, range_km), square(noise_sd)));

  range_km ~ lognormal(log(range_prior_median_km), 1);
  // spatial_sd and noise_sd are each half-normal with scale sd_prior_scale.
  roughness ~ normal(0, sd_prior_scale / sqrt(range_km / range_prior_median_km));
  signed_noise ~ normal(0, sd_prior_scale);

  // excess ~ multi_normal_cholesky(0, root), without the inverse of root that it would form.
  target += -0.5 * dot_self(mdivide_left_tri_low(root, excess)) - sum(log(diagonal(root)));
}
generated quantities {
  real firn_offset;  // firn less air, at the mean air temperature
  real slope;
  {
    matrix[N, N] root = cholesky_decompose(add_diag(
      gp_exponential_cov(position_km, spatial_sd, range_km), square(noise_sd)));
    matrix[N, 2] white = mdivide_left_tri_low(root, design);
    matrix[2, 2] spread = inverse_spd(add_diag(crossprod(white), 1));
    vector[2] line = multi_normal_rng(spread * (white' * mdivide_left_tri_low(root, excess)), spread);
    firn_offset = offset_prior_sd * line[1];
    slope = 1 + slope_prior_sd * line[2];
  }
}
