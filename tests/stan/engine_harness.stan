// The engine functions with every argument a parameter, so that gradients can be compared.
// `family` picks the likelihood and the scatter: 1 the paper's, 2 the layered and 3 the melt model's.
// Vecchia's functions have sites of their own.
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
#include functions/melt_engine.stan
#include functions/vecchia.stan
#include functions/vecchia_engine.stan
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
  int family;
  int n_depth_nodes;
  vector[n_depth_nodes] node_depth;
  real bend_m;
  real scatter_floor;
  real local_km;
  matrix[family == 3 ? n_obs : 0, 8] sections;
  array[4, family == 3 ? n_obs : 0] int between;

  int n_many;
  int n_neighbours;
  array[n_many, n_neighbours] int neighbour;
  int n_pairs;
  vector[n_pairs] pair_distance;
  vector[n_pairs] pair_local;
  array[n_many, choose(n_neighbours + 1, 2)] int pair;
  int n_many_fields;
  int n_processes;
  matrix[n_processes > 0 ? n_many : 0, n_processes] freedom;
  matrix[n_processes > 0 ? n_many : 0, n_processes] innovation;
  int n_many_z;
  matrix[n_many_fields + 1, n_many_fields + 1] many_scatter_weight;
  vector[n_many_z] many_z_weight;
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
  vector[n_sites] melt;
  real melt_rise;
  vector[n_sites] ice_sd;
  matrix[n_many, n_many_fields] many_D;
  vector[n_many_z] many_z;
  matrix[n_processes, n_processes] root;
}
transformed parameters {
  real log_likelihood;
  matrix[n_fields + 1, n_fields + 1] scatter;
  vector[n_z] latent = precondition(z, centre, block_size, block_width, block_index, block_weights);
  matrix[n_many_fields + 1, n_many_fields + 1] many_scatter
    = vecchia_scatter(many_D, pair_distance, range_km, nugget, pair_local, neighbour, pair);
  vector[n_many_z] moved = noncentre(many_z, root, freedom, innovation, 3);
  if (family == 1) {
    log_likelihood
      = cores_log_likelihood(curves, beta, tau, normal_errors ? positive_infinity() : nu, density,
                             design, running, site, core_start, node, node_start, node_weight, ridge);
    scatter = spatial_scatter(D, distance, range_km, nugget);
  } else {
    if (family == 2) {
      log_likelihood = layered_log_likelihood(
        curves, departure, bias, layering, tau, surface_scatter, fade_m, nu, density, depth,
        node_depth, site, layering_start, piece_start, node, node_start, node_weight, bend_m,
        scatter_floor / 1000);
    } else {
      log_likelihood = melt_log_likelihood(
        curves, departure, melt, melt_rise, ice_sd, bias, layering, tau, surface_scatter, fade_m, nu,
        sections, between, site, core_start, bend_m, scatter_floor / 1000);
    }
    scatter = two_scale_scatter(D, distance, range_km, nugget, local_correlation);
  }
}
model {
  target += log_likelihood + sum(scatter_weight .* scatter) + dot_product(z_weight, latent);
  target += sum(many_scatter_weight .* many_scatter) + dot_product(many_z_weight, moved);
}
