// The linear model of coregionalization: D = W Lambda', where Lambda is lower triangular,
// Lambda Lambda' ~ inverse-Wishart(dof, diag(scale)), and column j of W is a unit Gaussian process
// with a range of its own. Field j is then a conjugate regression on the fields before it.

real coregional_gp_lpdf(matrix D, data matrix distance, vector range_km, real nugget,
                        data real dof, data vector scale) {
  int n = rows(D);
  int p = cols(D);
  real total = 0;
  for (j in 1 : p) {
    matrix[j + 1, j + 1] scatter
      = spatial_scatter(block(D, 1, 1, n, j), distance, range_km[j], nugget);
    vector[j] root
      = diagonal(cholesky_decompose(add_diag(block(scatter, 1, 1, j, j), head(scale, j))));
    total += pooled_normal_log_density(square(root[j]) - scale[j], n,
                                       0.5 * [dof - p + j, scale[j]]')
             - 0.5 * scatter[j + 1, j + 1];
    for (i in 1 : (j - 1)) {
      total += 0.5 * log(scale[i]) - log(root[i]);
    }
  }
  return total;
}

/** Draw Lambda given D. */
matrix coregional_loadings_rng(matrix D, data matrix distance, vector range_km, real nugget,
                               real dof, vector scale) {
  int n = rows(D);
  int p = cols(D);
  matrix[p, p] loadings = rep_matrix(0, p, p);
  for (j in 1 : p) {
    matrix[j + 1, j + 1] scatter
      = spatial_scatter(block(D, 1, 1, n, j), distance, range_km[j], nugget);
    matrix[j, j] root = cholesky_decompose(add_diag(block(scatter, 1, 1, j, j), head(scale, j)));
    real sigma = pooled_sd_rng(square(root[j, j]) - scale[j], n, 0.5 * [dof - p + j, scale[j]]');
    if (j > 1) {
      row_vector[j - 1] noisy = to_row_vector(normal_rng(root[j, 1 : (j - 1)], sigma));
      loadings[j] = mdivide_right_tri_low(noisy, block(root, 1, 1, j - 1, j - 1))
                    * loadings[1 : (j - 1)];
    }
    loadings[j, j] = sigma;
  }
  return loadings;
}
