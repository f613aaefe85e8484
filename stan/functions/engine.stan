// The three functions that take nearly all the time. These are their definitions; the C++ kernel
// computes the same values and gradients.

/**
 * The log likelihood of all cores: truncated t, or truncated normal where nu is infinite.
 *
 * @param curves  from `densification_curves`
 * @param beta    a row per site; no columns for an unsmoothed model
 */
real cores_log_likelihood(matrix curves, matrix beta, vector tau, real nu, data vector density,
                          data matrix design, data matrix running, array[] int site,
                          array[] int core_start, array[] int node, array[] int node_start,
                          data vector node_weight, data real ridge) {
  real total = 0;
  for (core in 1 : size(site)) {
    int first = core_start[core];
    int n = core_start[core + 1] - first;
    int n_nodes = node_start[core + 1] - node_start[core];
    vector[n] mu = ice_density()
                   * inv_logit(core_logit(curves[site[core]], beta[site[core]]', design, running,
                                          first, first + n - 1, ridge));
    if (is_inf(nu)) {
      total += normal_lpdf(segment(density, first, n) | mu, tau[core]);
    } else {
      total += student_t_lpdf(segment(density, first, n) | nu, mu, tau[core]);
    }
    total -= log_positive_mass(mu, tau[core], nu, segment(node, node_start[core], n_nodes),
                               segment(node_weight, node_start[core], n_nodes));
  }
  return total;
}

/**
 * All that a Gaussian process density needs of p fields D, given the correlation
 * R = (1 - nugget) exp(-distance / range) + nugget I.
 *
 * @return  p + 1 rows and columns: D' R^-1 D at the top left, log |R| at the bottom right
 */
matrix spatial_scatter(matrix D, data matrix distance, real range_km, real nugget) {
  int n = rows(D);
  int p = cols(D);
  matrix[n, n] R;
  matrix[n, n] L;
  matrix[p + 1, p + 1] result = rep_matrix(0, p + 1, p + 1);
  real decay = -1 / range_km;
  real sill = 1 - nugget;
  for (j in 1 : n) {
    R[j, j] = 1;
    for (i in (j + 1) : n) {
      R[i, j] = sill * exp(decay * distance[i, j]);
      R[j, i] = R[i, j];
    }
  }
  L = cholesky_decompose(R);
  result[1 : p, 1 : p] = crossprod(mdivide_left_tri_low(L, D));
  result[p + 1, p + 1] = 2 * sum(log(diagonal(L)));
  return result;
}

/**
 * centre + L z, for a fixed L held as a chain of regressions. Each block of the result is a
 * linear function of its own part of z and of earlier blocks, its parents. The map is affine,
 * so it changes how the sampler moves and not the posterior. With no blocks L is 0.1 I.
 *
 * @param index    for each block in turn, its own positions and then its parents'
 * @param weights  for each block in turn, row by row, the weights of those positions
 */
vector precondition(vector z, data vector centre, array[] int block_size,
                    array[] int block_width, array[] int index, data vector weights) {
  vector[rows(z)] shift = z;
  int next_index = 1;
  int next_weight = 1;
  if (size(block_size) == 0) {
    return centre + 0.1 * z;
  }
  for (b in 1 : size(block_size)) {
    int n = block_size[b];
    int width = block_width[b];
    vector[n] own = to_matrix(segment(weights, next_weight, n * width), width, n)'
                    * shift[segment(index, next_index, width)];
    for (i in 1 : n) {
      shift[index[next_index + i - 1]] = own[i];
    }
    next_index += width;
    next_weight += n * width;
  }
  return centre + shift;
}
