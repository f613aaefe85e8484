  array[n_cores + 1] int core_start = run_starts(core_size);
  matrix[n_obs, 2 + n_basis] design = append_col(append_col(rep_vector(1, n_obs), depth), basis);
  matrix[2 * (2 + n_basis), n_obs] running = running_sums(design, core_start);
  vector[n_sites] cooling = inv(temperature) - inv_reference_temperature;
  vector[n_campaigns] mean_log_dx = group_means(log(section_length), campaign, n_campaigns);
  vector[n_cores] log_dx = log(section_length) - mean_log_dx[campaign];

  // The truncation's nodes: core by core, their rows within the core and their weights.
  vector[n_obs] obs_weight = truncation_weights(depth, core_start);
  int n_nodes = count_positive(obs_weight);
  vector[n_nodes] node_weight = obs_weight[which_positive(obs_weight)];
  array[n_nodes] int node;
  array[n_cores + 1] int node_start = rep_array(1, n_cores + 1);
  for (core in 1 : n_cores) {
    vector[core_size[core]] core_weight = segment(obs_weight, core_start[core], core_size[core]);
    node_start[core + 1] = node_start[core] + count_positive(core_weight);
    node[node_start[core] : (node_start[core + 1] - 1)] = which_positive(core_weight);
  }
