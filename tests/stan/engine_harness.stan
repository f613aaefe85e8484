// The engine functions with every argument a parameter, so that gradients can be compared.
// `layered` picks the layered model's likelihood and scatter in place of the paper's.
functions {
#include functions/layout.stan
#include functions/densification.stan
#include functions/projection.stan
#include functions/truncation.stan
#include functions/engine.stan
#include functions/spatial.stan
#include functions/scatter.stan
#include functions/layered.stan
#include functions/layered_engine.stan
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
  int layered;
  int n_depth_nodes;
  vector[n_depth_nodes] node_depth;
  real bend_m;
  real scatter_floor;
  real local_km;
}
transformed data {
#include blocks/prepare.stan
  matrix[n_sites, n_sites] local_correlation = exp(-distance / local_km);
  array[n_cores + 1] int layering_start = run_starts(nodes_reached(depth, core_start, node_depth));
  int n_layering = layering_start[n_cores + 1] - 1;
  array[n_layering + 1] int piece_start = piece_starts(depth, core_start, node_depth, layering_start);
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
  vector[n_depth_nodes] departure;
  vector[n_cores] bias;
  vector[n_layering] layering;
  real surface_scatter;
  real fade_m;
}
transformed parameters {
  real log_likelihood;
  matrix[n_fields + 1, n_fields + 1] scatter;
  vector[n_z] latent = precondition(z, centre, block_size, block_width, block_index, block_weights);
  if (layered) {
    log_likelihood = layered_log_likelihood(
      curves, departure, bias, layering, tau, surface_scatter, fade_m, nu, density, depth,
      node_depth, site, layering_start, piece_start, node, node_start, node_weight, bend_m,
      scatter_floor / 1000);
    scatter = two_scale_scatter(D, distance, range_km, nugget, local_correlation);
  } else {
    log_likelihood
      = cores_log_likelihood(curves, beta, tau, normal_errors ? positive_infinity() : nu, density,
                             design, running, site, core_start, node, node_start, node_weight, ridge);
    scatter = spatial_scatter(D, distance, range_km, nugget);
  }
}
model {
  target += log_likelihood + sum(scatter_weight .* scatter) + dot_product(z_weight, latent);
}
