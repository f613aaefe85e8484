// What takes the time in a fit of many sites. These are the definitions; the C++ kernel computes
// the same values and gradients.

/** `neighbour_scatter` under R = (1 - nugget) exp(-distance / range) + nugget local. */
matrix vecchia_scatter(matrix D, data vector pair_distance, real range_km, real nugget,
                       data vector pair_local, array[,] int neighbour, array[,] int pair) {
  return neighbour_scatter(
    D, (1 - nugget) * exp(pair_distance * (-1 / range_km)) + nugget * pair_local, neighbour, pair);
}

/**
 * z, with the table of sites that follows its first `skip` values carried along by `root`. Process
 * by process, that is about how a site's posterior given its neighbours moves when the prior's
 * Cholesky factor does. See noncentring.stan.
 */
vector noncentre(vector z, matrix root, data matrix freedom, data matrix innovation, int skip) {
  int n = rows(freedom);
  vector[rows(z)] result = z;
  matrix[n, cols(freedom)] standard;  // what each process adds to the earlier ones, in prior sds
  for (j in 1 : cols(freedom)) {
    int first = skip + (j - 1) * n + 1;
    real log_sd = root[j, j];
    vector[n] free = col(freedom, j);
    vector[n] stretch = exp(square(free) * log_sd);
    vector[n] expected = rep_vector(0, n);
    vector[n] moved;
    if (j > 1) {
      expected = standard[ : , 1 : (j - 1)] * root[j, 1 : (j - 1)]';
    }
    moved = stretch .* segment(z, first, n)
            + free .* (square(stretch) .* expected * exp(-2 * log_sd)
                       + 2 * log_sd * col(innovation, j));
    standard[ : , j] = (col(innovation, j) + free .* moved - expected) * exp(-log_sd);
    result[first : (first + n - 1)] = moved;
  }
  return result;
}
