    log_likelihood = cores_log_likelihood(densification_curves(state, smb), beta,
                                          exp(0.5 * log_tau2), nu, density, design, running, site,
                                          core_start, node, node_start, node_weight, ridge);
