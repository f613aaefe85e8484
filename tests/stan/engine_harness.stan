// The three engine functions with every argument a parameter, so that gradients can be compared.
functions {
#include functions/layout.stan
#include functions/densification.stan
#include functions/projection.stan
#include functions/truncation.stan
#include functions/engine.stan
}
data {
#include blocks/data.stan
  int n_basis;
  matrix[n_obs, n_basis] basis;
  real ridge;
  int normal_errors;
  int n_fields;
  int n_z;
  matrix[n_fields + 1, n_fields + 1] scatter_weight;
  vector[n_z] z_weight;
  vector[n_z] centre;
}
transformed data {
#include blocks/prepare.stan
}
parameters {
  matrix[n_sites, 8] curves;
  matrix[n_sites, n_basis] beta;
  vector[n_cores] tau;
  real nu;
  matrix[n_sites, n_fields] D;
  real range_km;
  real nugget;
  vector[n_z] z;
}
transformed parameters {
  real log_likelihood
    = cores_log_likelihood(curves, beta, tau, normal_errors ? positive_infinity() : nu, density,
                           design, running, site, core_start, node, node_start, node_weight, ridge);
  matrix[n_fields + 1, n_fields + 1] scatter = spatial_scatter(D, distance, range_km, nugget);
  vector[n_z] latent = precondition(z, centre, block_size, block_width, block_index, block_weights);
}
model {
  target += log_likelihood + sum(scatter_weight .* scatter) + dot_product(z_weight, latent);
}
