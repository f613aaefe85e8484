  // The latent vector: gamma, the trends, then column by column each site's state and beta.
  int n_global = 8 + n_trends;
  int n_latent = n_global + n_sites * (12 + n_basis);
  vector[n_latent] centre;
  if (n_blocks > 0) {
    centre = block_centre;
  } else {
    matrix[n_sites, 12] prior_state
      = arrhenius_shift(rep_matrix(hierarchical_mean(gamma_mean), n_sites), cooling);
    centre = append_row(append_row(gamma_mean, rep_vector(0, n_trends)),
                        append_row(to_vector(prior_state), rep_vector(0, n_sites * n_basis)));
  }
