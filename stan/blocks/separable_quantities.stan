  matrix[12, 12] V
    = separable_covariance_rng(theta - spatial_mean(gamma, trend, trend_covariate, trend_field),
                               distance, range_km, sum(nugget), V_dof, V_scale);
  matrix[12, 12] loadings = cholesky_decompose(V);
