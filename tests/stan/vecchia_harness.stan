// The functions of vecchia_engine.stan, each with a random weight on every output.
functions {
#include functions/vecchia.stan
#include functions/vecchia_engine.stan
}
data {
#include blocks/neighbour_data.stan
#include blocks/noncentring_data.stan
  vector[n_pairs] pair_local;
  int n_fields;
  int skip;
  int n_z;
  matrix[n_fields + 1, n_fields + 1] scatter_weight;
  vector[n_z] z_weight;
}
parameters {
  matrix[n_sites, n_fields] D;
  real range_km;
  real nugget;
  vector[n_z] z;
  matrix[n_processes, n_processes] root;
}
transformed parameters {
  matrix[n_fields + 1, n_fields + 1] scatter
    = vecchia_scatter(D, pair_distance, range_km, nugget, pair_local, neighbour, pair);
  vector[n_z] moved = noncentre(z, root, freedom, innovation, skip);
}
model {
  target += sum(scatter_weight .* scatter) + dot_product(z_weight, moved);
}
