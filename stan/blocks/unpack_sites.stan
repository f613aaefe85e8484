    // The sampler moves log k, which the data see, and theta follows from it.
    vector[n_latent] latent
      = precondition(z, centre, block_size, block_width, block_index, block_weights);
    matrix[n_sites, 12] state = to_matrix(segment(latent, n_global + 1, 12 * n_sites), n_sites, 12);
    gamma = head(latent, 8);
    trend = tail(head(latent, n_global), n_trends);
    theta = arrhenius_shift(state, -cooling);
