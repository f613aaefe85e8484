  // Sites, each with its nearest among those that come before it; see `neighbour_scatter`
  int<lower=1> n_sites;
  int<lower=0, upper=n_sites - 1> n_neighbours;
  array[n_sites, n_neighbours] int<lower=0, upper=n_sites> neighbour;
  int<lower=0> n_pairs;
  vector<lower=0>[n_pairs] pair_distance;            // km, great circle
  array[n_sites, choose(n_neighbours + 1, 2)] int<lower=0, upper=n_pairs> pair;
