    // Where theta holds log A, the prior weighs a change in E / RT like one in log E, so E's scale
    // depends on its level. The sampler then moves u, with E / RT = log(1 + exp(u - log RT)): that
    // is log E while E is below RT, and linear in E above. log_stretch is the log Jacobian.
    log_stretch = 0;
    if (inv_reference_temperature == 0) {
      matrix[n_sites, 4] log_RT = rep_matrix(log(gas_constant() * temperature), 4);
      matrix[n_sites, 4] excess = block(state, 1, 6, n_sites, 4) - log_RT;
      matrix[n_sites, 4] ratio = log1p_exp(excess);
      matrix[n_sites, 4] log_ratio = log(ratio);
      state[ : , 6 : 9] = log_RT + log_ratio;
      theta = arrhenius_shift(state, -cooling);
      log_stretch = sum(excess) - sum(ratio) - sum(log_ratio);
    }
