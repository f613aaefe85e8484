// Stands in for functions/vecchia_engine.stan, where these are documented. kernel.hpp has the
// bodies.

matrix vecchia_scatter(matrix D, data vector pair_distance, real range_km, real nugget,
                       data vector pair_local, array[,] int neighbour, array[,] int pair);

vector noncentre(vector z, matrix root, data matrix freedom, data matrix innovation, int skip);
