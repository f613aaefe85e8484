  matrix[n_sites, 1 + n_trends] site_design = append_col(rep_vector(1, n_sites), trend_covariate);

  // All cores' layering, end to end: where each core's starts, each value's node and measurements,
  // and the pairs of values that are neighbours in a core.
  array[n_cores + 1] int layering_start = run_starts(nodes_reached(depth, core_start, node_depth));
  int n_layering = layering_start[n_cores + 1] - 1;
  array[n_layering + 1] int piece_start = piece_starts(depth, core_start, node_depth, layering_start);
  array[n_layering] int layering_node;
  array[n_layering - n_cores] int layering_above;
  array[n_layering - n_cores] int layering_below;
  for (core in 1 : n_cores) {
    for (j in layering_start[core] : (layering_start[core + 1] - 1)) {
      layering_node[j] = j - layering_start[core] + 1;
      if (layering_node[j] > 1) {
        layering_above[j - core] = j - 1;
        layering_below[j - core] = j;
      }
    }
  }

  // The latent vector: gamma, the trends, c, each campaign's g, then column by column each site's
  // state, then the layering in g/cm3.
  int n_shared = 8 + n_trends + n_depth_nodes;
  int n_global = n_shared + n_campaigns;
  int n_latent = n_global + 12 * n_sites + n_layering;
  vector[n_latent] centre = rep_vector(0, n_latent);
  if (n_blocks > 0) {
    centre = block_centre;
  } else {
    matrix[n_sites, 12] prior_theta
      = theta_offset + trend_surface(head(shared_mean, 8), segment(shared_mean, 9, n_trends),
                                     site_design, trend_loading);
    centre[1 : n_shared] = shared_mean;
    centre[(n_global + 1) : (n_global + 12 * n_sites)]
      = to_vector(arrhenius_shift(prior_theta, cooling));
  }
