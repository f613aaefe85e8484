// A device that changes how the sampler moves, and not the posterior.
//
// Most of a large survey's values are hardly seen by any core. Given thousands of them, V and the
// nugget can barely move. So `spread` holds a Cholesky factor that follows V, and `noncentre`
// stretches each site's z by it, as far as the data leave the site free. A step in `spread` then
// takes the unseen values along. Its density is a proper one given all else, so it integrates out.
//
// `whitening` takes a site's 12 fields, and any beta, to processes that are about independent.
// `freedom` is each process's sd at each site, given its neighbours, over the same in the prior.
// `innovation` is its distance from their regression at z = 0, in prior sds.

// A trend in temperature can stand in for the regional E, which then ranges widely. So with trends
// the sampler moves gamma's two E by the stretch of sampling.stan, along which that ridge is
// straight; and each site's log E less its regional mean.

/** gamma, from the same 8 values as the sampler moves them. */
vector unstretch_means(vector moved, int frees_E) {
  real log_RT = log(gas_constant() * 243.15);
  vector[8] gamma = moved;
  if (frees_E) {
    gamma[4 : 5] = log_RT + log(log1p_exp(moved[4 : 5] - log_RT));
  }
  return gamma;
}

/** The log Jacobian of that. */
real unstretch_means_log_jacobian(vector moved, vector gamma, int frees_E) {
  if (frees_E) {
    return sum(moved[4 : 5] - gamma[4 : 5] - exp(gamma[4 : 5]) / (gas_constant() * 243.15));
  }
  return 0;
}

/** The sites' states, from the same with each log E less its regional mean. */
matrix with_regional_E(matrix moved, vector gamma) {
  int n = rows(moved);
  return append_col(
    append_col(block(moved, 1, 1, n, 5),
               block(moved, 1, 6, n, 4) + rep_matrix(gamma[{4, 5, 5, 5}]', n)),
    block(moved, 1, 10, n, 3));
}

/** A lower triangle for the fields, then one for beta, row by row. The diagonal holds logs. */
matrix spread_root(vector spread, int n_processes) {
  matrix[n_processes, n_processes] result = rep_matrix(0, n_processes, n_processes);
  int next = 1;
  for (i in 1 : n_processes) {
    for (j in (i > 12 ? 13 : 1) : i) {
      result[i, j] = spread[next];
      next += 1;
    }
  }
  return result;
}

/**
 * For the fields, or if `skip` is 12 for beta: the log density of their part of `root`, which is
 * normal about the factor that their scatter suggests, and their part of the Jacobian of
 * `noncentre`.
 */
real spread_log_density(matrix root, matrix scatter, int skip, data matrix freedom,
                        data matrix whitening) {
  int n = rows(freedom);
  int p = rows(scatter) - 1;
  real total = 0;
  if (n > 0) {
    matrix[p, p] W = block(whitening, skip + 1, skip + 1, p, p);
    matrix[p, p] own = block(root, skip + 1, skip + 1, p, p);
    matrix[p, p] S = W * block(scatter, 1, 1, p, p) * W' * exp(scatter[p + 1, p + 1] / n);
    matrix[p, p] L = cholesky_decompose(add_diag(0.5 * (S + S'), 10) / (n + 10));
    total += normal_lpdf(diagonal(own) | log(diagonal(L)), inv_sqrt(2.0 * (n + 10)));
    for (i in 2 : p) {
      total += normal_lpdf(own[i, 1 : (i - 1)] | L[i, 1 : (i - 1)], inv_sqrt(n + 10.0));
    }
    total += columns_dot_self(block(freedom, 1, skip + 1, n, p)) * diagonal(own);
  }
  return total;
}
