  real sigma_tau
    = pooled_sd_rng(dot_self(log_tau2 - log_tau2_expected), n_cores, tau_variance_prior);
