#include blocks/layering_layout.stan

  // What m_0, m_T and m_b multiply
  matrix[n_sites, 3] melt_design
    = append_col(rep_vector(1, n_sites), append_col((temperature - 255.15) / 10, log(smb / 0.3)));

  // For each section, the values of c that it lies between, then those of d. And in `sections`:
  //   1, 2  density and depth
  //   3, 4  how far it lies towards the second value of c, and of d
  //   5, 6  h, and 1 - exp(-depth)
  //   7, 8  its room for ice, and 1 / sqrt(its length)
  array[4, n_obs] int between;
  matrix[n_obs, 8] sections;
  // For each value of d: its own position, its site and its room for ice in kg/m3
  array[n_layering] int layering_position;
  array[n_layering] int layering_site;
  vector[n_layering] layering_room;
  for (core in 1 : n_cores) {
    int s = site[core];
    int first = layering_start[core];
    int last = layering_start[core + 1] - 1;
    vector[2] slope = herron_langway_slopes(temperature[s], smb[s]);
    vector[n_depth_nodes] c_nodes = logit(node_density / (1000 * ice_density()));
    vector[last - first + 1] d_nodes = head(node_depth, last - first + 1);
    for (i in core_start[core] : (core_start[core + 1] - 1)) {
      real stage = herron_langway_logit(depth[i], slope);
      between[1, i] = node_before(stage, c_nodes);
      between[2, i] = min(between[1, i] + 1, n_depth_nodes);
      between[3, i] = first - 1 + node_before(depth[i], d_nodes);
      between[4, i] = min(between[3, i] + 1, last);
      sections[i] = [density[i], depth[i],
                     share_to_next(stage, c_nodes), share_to_next(depth[i], d_nodes),
                     recency(depth[i], smb[s], year[core]), -expm1(-depth[i]),
                     room_for_ice(depth[i], slope), inv_sqrt(section_m[i])];
    }
    for (j in first : last) {
      layering_position[j] = j;
      layering_site[j] = s;
      layering_room[j] = 1000 * room_for_ice(node_depth[layering_node[j]], slope);
    }
  }

  // The latent vector: gamma, the trends, c, m's trend, each campaign's g, then column by column
  // each site's state and m's process, then the layering in g/cm3.
  int n_shared = 8 + n_trends + n_depth_nodes;
  int n_global = n_shared + 4 + n_campaigns;
  int n_latent = n_global + 13 * n_sites + n_layering;
  vector[n_latent] centre = rep_vector(0, n_latent);
  if (n_blocks > 0) {
    centre = block_centre;
  } else {
    matrix[n_sites, 12] prior_theta
      = theta_offset + trend_surface(head(shared_mean, 8), segment(shared_mean, 9, n_trends),
                                     site_design, trend_loading);
    centre[1 : (n_shared + 4)] = append_row(shared_mean, melt_trend_mean);
    centre[(n_global + 1) : (n_global + 13 * n_sites)]
      = to_vector(append_col(arrhenius_shift(prior_theta, cooling), melt_offset));
  }
