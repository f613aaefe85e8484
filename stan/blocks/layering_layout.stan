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
