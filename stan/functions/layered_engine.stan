// The two functions that take most of the layered model's time. These are their definitions; the
// C++ kernel computes the same values and gradients.

/**
 * The log likelihood of all cores: t, truncated below at 0. Densities, `layering`, `tau` and
 * `scale_floor` are in g/cm3.
 *
 * @param curves     from `densification_curves`
 * @param departure  c at each depth node
 * @param bias       g of each core's campaign
 * @param node       the truncation's nodes, which are measurements and not the depth nodes
 */
real layered_log_likelihood(matrix curves, vector departure, vector bias, vector layering,
                            vector tau, real surface_scatter, real fade_m, real nu,
                            data vector density, data vector depth, data vector node_depth,
                            array[] int site, array[] int layering_start, array[] int piece_start,
                            array[] int node, array[] int node_start, data vector node_weight,
                            data real bend_m, data real scale_floor) {
  real total = 0;
  for (core in 1 : size(site)) {
    int reached = layering_start[core + 1] - layering_start[core];
    array[reached + 1] int edge = segment(piece_start, layering_start[core], reached + 1);
    int n = edge[reached + 1] - edge[1];
    int n_nodes = node_start[core + 1] - node_start[core];
    vector[n] share
      = inv_logit(rounded_logit(curves[site[core]], segment(depth, edge[1], n), bend_m)
                  + piecewise_linear(head(departure, reached), node_depth, depth, edge));
    vector[n] location
      = (ice_density() * (1 + bias[core])) * share
        + piecewise_linear(segment(layering, layering_start[core], reached), node_depth, depth, edge);
    vector[n] fading = exp(segment(depth, edge[1], n) * (-1 / fade_m));
    vector[n] scale
      = sqrt(square(scale_floor) + square(tau[core] + (tau[core] * surface_scatter) * fading));
    total += student_t_lpdf(segment(density, edge[1], n) | nu, location, scale)
             - log_mass_above_zero(location ./ scale, nu, segment(node, node_start[core], n_nodes),
                                   segment(node_weight, node_start[core], n_nodes));
  }
  return total;
}

/**
 * The scatter of D (see scatter.stan) under
 * R = (1 - local_share) exp(-distance / range) + local_share local_correlation.
 */
matrix two_scale_scatter(matrix D, data matrix distance, real range_km, real local_share,
                         data matrix local_correlation) {
  int n = rows(D);
  matrix[n, n] R;
  real decay = -1 / range_km;
  real sill = 1 - local_share;
  for (j in 1 : n) {
    R[j, j] = 1;
    for (i in (j + 1) : n) {
      R[i, j] = sill * exp(decay * distance[i, j]) + local_share * local_correlation[i, j];
      R[j, i] = R[i, j];
    }
  }
  return correlation_scatter(D, R);
}
