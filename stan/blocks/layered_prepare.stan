#include blocks/layering_layout.stan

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
